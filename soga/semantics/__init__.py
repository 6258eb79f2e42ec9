"""The paper's Gaussian semantics (Randone et al., POPL 2024), and nothing else.

| section 6 of the paper | here |
|---|---|
| `SOGA`, `node_semantics` | `node_semantics.Engine`, `node_semantics.NODE_SEMANTICS` |
| `apply_rule` | `apply_rule`; `draws` for a random assignment |
| `approx_trunc` | `approx_trunc`, with the moments of a cut in `truncation` |
| `merge_dist` | `block.merge_dist` |
| SOGAprune | `pruning.soga_prune` |
| orders above 2, from section 4 | `hankel` for cuts; otherwise `splitting`, `knots`, `pieces` |

In shapes, `C` counts components, `n` variables, `k` independent normals, `N` rows of data and `Q`
quadrature nodes.
"""
