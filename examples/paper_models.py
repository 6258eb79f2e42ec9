"""The benchmark models of Randone et al., "Inference of Probabilistic Programs with
Moment-Matching Gaussian Mixtures" (POPL 2024)."""

import math

from scipy import stats

import soga
from soga import bernoulli, beta, categorical, draw, gauss, observe, uniform


@soga.model
def running_example():
    x1 = gauss(0, 1)
    if x1 > 0:
        x2 = 2 * x1 + 1 + gauss(0, 0.1)
    else:
        x2 = -2 * x1 + 1 + gauss(0, 0.1)
    observe(x2 < 3)
    return x2


@soga.model
def coin(flips):
    t = uniform(0, 1)
    for flip in flips:
        observe(bernoulli(t) == flip)
    return t


@soga.model
def coin_bias(flips):
    t = beta(2, 5)
    for flip in flips:
        observe(bernoulli(t) == flip)
    return t


@soga.model
def survey_unbias(first, second):
    s, t = uniform(0, 1), uniform(0, 1)
    for answer in first:
        observe(bernoulli(s) == answer)
    for answer in second:
        observe(bernoulli(t) == answer)
    return s


def paper_flip(p):
    """`bernoulli(p)` as the paper writes it for a random `p`."""
    return uniform(0, 1, components=2) < p


@soga.model
def coin_as_in_paper(flips):
    t = uniform(0, 1, components=2)
    for flip in flips:
        observe(paper_flip(t) == flip)
    return t


@soga.model
def survey_as_in_paper(first, second):
    s, t = uniform(0, 1, components=2), uniform(0, 1, components=2)
    for answer in first:
        observe(paper_flip(s) == answer)
    for answer in second:
        observe(paper_flip(t) == answer)
    return s


@soga.model
def clinical_trial(control, treated):
    effective = bernoulli(0.5)
    p_treated = uniform(0, 1)
    p_control = uniform(0, 1) if effective else p_treated
    for recovered in control:
        observe(bernoulli(p_control) == recovered)
    for recovered in treated:
        observe(bernoulli(p_treated) == recovered)
    return effective


@soga.model
def click_graph(clicks):
    similarity = uniform(0, 1)
    for click in clicks:
        p = uniform(0, 1)
        q = p if bernoulli(similarity) else uniform(0, 1)
        observe(bernoulli(p) == click)
        observe(bernoulli(q) == click)
    return similarity


@soga.model
def bayes_point_machine(features, labels):
    w = gauss(0, 1, size=3)
    for feature, positive in zip(features, labels, strict=True):
        observe((w @ feature + gauss(0, 0.1) > 0) == positive)
    return w


@soga.model
def true_skills():
    a, b, c = [gauss(100, 10) for _ in range(3)]
    played_a, played_b, played_c = gauss(a, 15), gauss(b, 15), gauss(c, 15)
    observe(played_a > played_b)
    observe(played_a > played_c)
    return a


@soga.model
def burglar():
    quake, burglary = bernoulli(0.0001), bernoulli(0.001)
    alarm = quake or burglary
    phone_works = bernoulli(0.7 if quake else 0.99)
    if alarm and quake:
        wakes = bernoulli(0.8)
    elif alarm:
        wakes = bernoulli(0.6)
    else:
        wakes = bernoulli(0.2)
    observe(wakes and phone_works)
    return burglary


@soga.model
def grass():
    cloudy = bernoulli(0.5)
    rain = bernoulli(0.8 if cloudy else 0.2)
    sprinkler = bernoulli(0.1 if cloudy else 0.5)
    observe((rain and bernoulli(0.9)) or (sprinkler and bernoulli(0.9)))
    return rain


@soga.model
def murder_mystery():
    alice = bernoulli(0.3)
    gun = bernoulli(0.03 if alice else 0.8)
    observe(gun)
    return alice


@soga.model
def noisy_or():
    def fires(cause):
        return bernoulli(0.8 if cause else 0.1)

    a, b = bernoulli(0.5), bernoulli(0.5)
    c = fires(a)
    d = fires(a) or fires(b)
    e = fires(c) or fires(d) or fires(b)
    return e


@soga.model
def two_coins():
    first, second = bernoulli(0.5), bernoulli(0.5)
    observe(not (first and second))
    return first


@soga.model
def digit_recognition(prior, threshold, pixels):
    digit = categorical(prior)
    for i, pixel in enumerate(pixels):
        observe((gauss(0, 1) < threshold[digit][i]) == pixel)
    return digit


@soga.model
def altermu(y):
    a, b, c = gauss(0, 5), gauss(0, 5), gauss(0, 5)
    mean = 3 * a * b - c
    for value in y:
        observe(gauss(mean, 1) == value)
    return a


@soga.model
def altermu2(y):
    a, b = uniform(-10, 10), uniform(-10, 10)
    for value in y:
        observe(gauss(a + b, 1) == value)
    return a


@soga.model
def normal_mixtures(y):
    t = uniform(0, 1)
    m1, m2 = gauss(-10, 1), gauss(10, 1)
    for value in y:
        observe(gauss(m1 if bernoulli(t) else m2, 1) == value)
    return t


LOPSIDED_NOISE = stats.triang(5 / 6, loc=-5, scale=6)
EVEN_NOISE = stats.triang(0.5, loc=-5, scale=10)


@soga.model
def radar_query():
    faulty = bernoulli(0.2)
    x0 = uniform(0, 10)
    x1 = gauss(x0, math.sqrt(2))
    noise = draw(LOPSIDED_NOISE) if faulty else draw(EVEN_NOISE)
    observe(x0 + noise == 5)
    observe(faulty)
    return x1


@soga.model
def time_series(x, y):
    a, b, lag = uniform(-5, 5), uniform(-5, 5), uniform(0, 1)
    for i in range(1, len(y)):
        observe(gauss(a + b * x[i] + lag * y[i - 1], 0.5) == y[i])
    return a


@soga.model
def time_series_draws_first(x, y):
    a, b, lag = uniform(-5, 5), uniform(-5, 5), uniform(0, 1)
    series = [y[0]]
    for i in range(1, len(y)):
        series.append(gauss(a + b * x[i] + lag * series[-1], 0.5))
    for i in range(1, len(y)):
        observe(series[i] == y[i])
    return a


@soga.model
def indian_gpa(seen):
    usa = bernoulli(0.5)
    top = 4 if usa else 10
    gpa = top if bernoulli(0.01) else uniform(0, top)
    observe(gpa == seen)
    return usa


@soga.model
def scale():
    fake = bernoulli(0.5)
    weight = gauss(0.5, 1)
    observe(0.1 < weight < 1)
    balance = gauss(weight - 0.5, 1) if fake else 0
    observe(balance == 0)
    return fake


@soga.model
def tracking(n):
    x, y = 2, -1
    for _ in range(n):
        x += gauss(0, 1)
        y += gauss(0, 1)
    dist = x**2 + y**2
    out = dist > 10
    obs_dist = 10 if out else gauss(dist, 1)
    observe(out)
    return obs_dist


@soga.model
def collaborative_filtering(k, y):
    a, b, c = gauss(0, 5, size=k), gauss(0, 5, size=k), gauss(0, 5)
    cf = a @ b + c
    for value in y:
        observe(gauss(cf, 1) == value)
    return cf
