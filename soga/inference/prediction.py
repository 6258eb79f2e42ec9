"""A fitted model, run on other arguments. It is one model of the old data and the new rows."""

from __future__ import annotations

from functools import partial

from soga.inference import driver, unrolling
from soga.inference.environment import roomy
from soga.inference.progress import Progress
from soga.posterior.posterior import Posterior
from soga.rewrites import pipeline
from soga.tracer.entry import trace
from soga.tracer.request import Request

_USES = {
    frozenset({"kept"}): "kept from the fit",
    frozenset({"fresh"}): "drawn afresh",
    frozenset({"kept", "fresh"}): "kept from the fit, and drawn afresh where it had none",
}


def predicted(posterior: Posterior, fitted: Request, new: Request) -> Posterior:
    options, rewrites = new.options, pipeline.OPTIONAL
    with roomy(options), Progress(options.progress, new.function.__name__) as progress:
        found = unrolling.unrolled(fitted, rewrites, progress.advance, partial(trace, again=new))
        memories = posterior._answer.solution.memories
        prediction = driver.solved(found, options, rewrites, progress.advance, memories)
    posterior._call.check_unchanged(
        posterior._answer, prediction._answer._replace(results={}), options
    )
    prediction._remarks = [
        (site, _USES[frozenset(own)]) for site, own in found.trace.uses.items() if own
    ]
    return prediction
