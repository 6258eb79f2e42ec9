"""Each example model with its arguments and its true answer."""

from typing import Any, NamedTuple

import soga
from examples import data
from examples import paper_models as paper
from examples import statistical_models as statistical


class Case(NamedTuple):
    name: str
    model: soga.Model
    arguments: tuple
    truth: dict[str, Any]
    """For each target, its true mean and standard deviation, by closed form or quadrature.
    Empty if the truth is for published data that are not at hand."""

    def targets(self, posterior):
        """Each target's name, marginal, true mean and true standard deviation."""
        for target, (mean, std) in self.truth.items():
            name, _, index = target.partition("[")
            yield target, posterior[name][int(index[:-1])] if index else posterior[name], mean, std

    def error(self, posterior):
        """The worst error of a mean, in true standard deviations, and of a standard deviation."""
        gaps = [
            (abs(marginal.mean() - mean) / (std or 1), abs(marginal.std() - std) / (std or 1))
            for _, marginal, mean, std in self.targets(posterior)
        ]
        return tuple(map(max, zip(*gaps, strict=True)))


def chance(p):
    return p, (p * (1 - p)) ** 0.5


def on_data(name, model, source, truth, first=()):
    filename = f"{source}.json" if source in ("kidiq", "wells") else "paper.json"
    columns = data.load(source)
    parameters = model.__wrapped__.__code__.co_varnames[len(first) : len(first) + len(columns)]
    arguments = (*first, *(columns[parameter] for parameter in parameters))
    return Case(name, model, arguments, truth if data.published(filename) else {})


FLIPS = [0, 1, 0, 0, 0, 0, 0, 0, 0, 1]
ANSWERS = [1, 1, 1], [0, 1]
POINTS = (
    [(63, 38, 1), (16, 23, 1), (28, 40, 1), (55, 27, 1), (22, 18, 1), (20, 40, 1)],
    [True, False, True, True, False, False],
)
WEIGHTS = {"w[0]": (0.05539, 0.03139), "w[1]": (0.00452, 0.01547), "w[2]": (-1.5578, 0.6871)}
CF_MEANS = {1: 1.864507, 2: 24.282724, 3: -5.790932, 5: -31.984532, 10: 149.753854, 20: 73.765883}
"""These are the order-2 values, which lie within 0.01 standard deviations of the truth."""
TRIAL = [0, 0, 1, 0, 0], [1, 0, 1, 1, 1]
SERIES = {"a": (-1.57639, 0.29523)}

PAPER = [
    Case("Running example", paper.running_example, (), {"x2": (1.917012, 0.569242)}),
    Case("Bernoulli", paper.coin, (FLIPS,), {"t": (0.25, 0.120096)}),
    Case("CoinBias", paper.coin_bias, ([1, 1, 0, 1, 0],), {"t": (0.416667, 0.136735)}),
    Case("SurveyUnbias", paper.survey_unbias, ANSWERS, {"s": (0.8, 0.163299)}),
    Case("ClinicalTrial", paper.clinical_trial, TRIAL, {"effective": chance(0.754902)}),
    Case("ClickGraph", paper.click_graph, ([1, 1, 1, 0, 0],), {"similarity": (0.614154, 0.273101)}),
    Case("BayesPointMachine", paper.bayes_point_machine, POINTS, WEIGHTS),
    Case("TrueSkills", paper.true_skills, (), {"a": (104.694341, 9.297588)}),
    Case("Burglar", paper.burglar, (), {"burglary": chance(0.002993)}),
    Case("Grass", paper.grass, (), {"rain": chance(0.707928)}),
    Case("MurderMystery", paper.murder_mystery, (), {"alice": chance(0.015817)}),
    Case("NoisyOr", paper.noisy_or, (), {"e": chance(0.814419)}),
    Case("TwoCoins", paper.two_coins, (), {"first": chance(1 / 3)}),
    on_data("DigitRecognition", paper.digit_recognition, "digits", {"digit": (2.999997, 0)}),
    on_data("Altermu", paper.altermu, "altermu", {"a": (0, 2.678884)}),
    on_data("Altermu2", paper.altermu2, "altermu", {"a": (0.15524, 5.683776)}),
    on_data(
        "NormalMixtures", paper.normal_mixtures, "normal_mixtures", {"t": (0.285714, 0.068892)}
    ),
    Case("RadarQuery", paper.radar_query, (), {"x1": (6.333333, 1.929306)}),
    on_data("TimeSeries", paper.time_series, "time_series", SERIES),
    on_data("TimeSeries, draws first", paper.time_series_draws_first, "time_series", SERIES),
    Case("IndianGPA", paper.indian_gpa, (4,), {"usa": (1, 0)}),
    Case("Scale", paper.scale, (), {"fake": (0, 0)}),
    *(
        Case(f"Tracking_{n}", paper.tracking, (n,), {"obs_dist": (10, 0)})
        for n in (1, 5, 10, 50, 100, 150)
    ),
    *(
        on_data(
            f"CF_{k}",
            paper.collaborative_filtering,
            f"cf_{k}",
            {"cf": (mean, 0.158)},
            (k,),
        )
        for k, mean in CF_MEANS.items()
    ),
]

STATISTICAL = [
    on_data(
        "kidiq",
        statistical.kidiq,
        "kidiq",
        {"b0": (25.79887, 5.92442), "b1": (0.609983, 0.05859), "sigma": (18.27747, 0.622714)},
    ),
    Case(
        "eight schools",
        statistical.eight_schools,
        (statistical.SCHOOL_EFFECTS, statistical.SCHOOL_ERRORS),
        {"mu": (4.39681, 3.31771), "tau": (3.59789, 3.21994), "theta[0]": (6.21197, 5.59321)},
    ),
    on_data(
        "wells",
        statistical.wells,
        "wells",
        {"b[0]": (0.0024, 0.0794), "b[1]": (-0.8983, 0.1046), "b[2]": (0.4618, 0.0415)},
    ),
    Case(
        "rare event",
        statistical.rare_event,
        ([1] * 3 + [0] * 997,),
        {"t": (4 / 1002, (4 * 998 / 1002**2 / 1003) ** 0.5)},
    ),
]
