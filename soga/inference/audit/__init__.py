"""Evidence on an approximate answer that does not come from the approximation itself.

| module       | asks the true density                                                     |
|--------------|---------------------------------------------------------------------------|
| `degeneracy` | whether there is a posterior at all                                       |
| `moments`    | which results have no variance                                            |
| `symmetries` | whether other modes are mirror images of one                              |
| `field`      | whether expectation propagation has each site, each result and each scale |
| `branches`   | how much evidence each value of a switch has, apart from the others       |
| `rare`       | how likely an outcome is that few points have reached                     |

The first three steer a method while it runs. `solver` puts each answer to the others.
"""
