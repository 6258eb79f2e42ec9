"""How much better is a player who has won three games in a row?"""

import soga
from soga import gauss, observe


@soga.model
def skills(wins):
    a, b = gauss(100, 10), gauss(100, 10)
    for _ in range(wins):
        observe(gauss(a, 15) > gauss(b, 15))
    return a, b


if __name__ == "__main__":
    post = skills.posterior(wins=3)
    print(skills, post, f"P(a > b) = {(post['a'] - post['b']).sf(0):.3f}", sep="\n\n")
