"""The example models in NumPyro, each in the parametrisation that NUTS samples best."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import deterministic, factor, infer, sample
from numpyro import distributions as d


def compiled(model, arguments, names, **settings):
    """A function that runs 1,000 warm-up and 1,000 kept draws, all inside one `jax.jit`.

    It gives means and standard deviations. The data are constants of the compiled program.
    """

    @jax.jit
    def run(key):
        kernel = infer.NUTS(model, **settings)
        chain = infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        chain.run(key, *arguments)
        draws = jnp.column_stack([chain.get_samples()[name] for name in names])
        return jnp.array([draws.mean(axis=0), draws.std(axis=0)])

    return lambda: np.asarray(run(jax.random.PRNGKey(0)))


def kidiq(score, iq):
    # Sampling the height at the mean IQ takes the correlation out, and keeps the prior.
    b1 = sample("b1", d.Normal(0, 1000))
    height = sample("height", d.ImproperUniform(d.constraints.real, (), ()))
    b0 = deterministic("b0", height - b1 * iq.mean())
    factor("prior", d.Normal(0, 1000).log_prob(b0))
    sample("y", d.Normal(b0 + b1 * iq, sample("sigma", d.HalfCauchy(2.5))), obs=score)


def eight_schools(effects, errors):
    mu, tau = sample("mu", d.Normal(0, 5)), sample("tau", d.HalfCauchy(5))
    theta = deterministic("theta", mu + tau * sample("z", d.Normal().expand([len(effects)])))
    sample("y", d.Normal(theta, errors), obs=effects)


def wells(switched, dist, arsenic):
    b = sample("b", d.Normal(0, 5).expand([3]))
    sample("y", d.Bernoulli(logits=b[0] + b[1] * dist / 100 + b[2] * arsenic), obs=switched)


def garch(returns, first_volatility):
    mu, floor = sample("mu", d.Normal(0, 100)), sample("floor", d.Uniform(0, 100))
    # Uniform on the triangle where the two sum to less than 1.
    shock = sample("shock", d.Beta(1, 2))
    memory = deterministic("memory", (1 - shock) * sample("rest", d.Uniform(0, 1)))

    def step(variance, news):
        return news + memory * variance, variance

    news = floor + shock * (returns - mu) ** 2
    _, variances = jax.lax.scan(step, jnp.asarray(first_volatility**2), news)
    sample("y", d.Normal(mu, jnp.sqrt(variances)), obs=returns)


def two_groups(values):
    mu = sample("mu", d.ImproperUniform(d.constraints.ordered_vector, (), (2,)))
    factor("prior", d.Normal(0, 2).log_prob(mu).sum())
    sigma, share = sample("sigma", d.HalfNormal(2).expand([2])), sample("share", d.Beta(5, 5))
    first, second = (d.Normal(mu[k], sigma[k]).log_prob(values) for k in range(2))
    factor("y", jnp.logaddexp(jnp.log(share) + first, jnp.log1p(-share) + second).sum())


def varying_intercepts(group, x, y):
    """Centred, since the data say much of each group."""
    mu, b = sample("mu", d.Normal(0, 10)), sample("b", d.Normal(0, 10))
    tau, sigma = sample("tau", d.HalfNormal(1)), sample("sigma", d.HalfNormal(1))
    a = sample("a", d.Normal(mu, tau).expand([group.max() + 1]))
    sample("y", d.Normal(a[group] + b * x, sigma), obs=y)


def logistic_intercepts(group, x, y):
    """Not centred, since binary data say little of each group."""
    mu, b = sample("mu", d.Normal(0, 10)), sample("b", d.Normal(0, 10))
    tau = sample("tau", d.HalfNormal(1))
    a = deterministic("a", mu + tau * sample("z", d.Normal().expand([group.max() + 1])))
    sample("y", d.Bernoulli(logits=a[group] + b * x), obs=y)


def gaussian_process(places, counts):
    rho, alpha = sample("rho", d.Gamma(25, 4)), sample("alpha", d.HalfNormal(2))
    cov = alpha**2 * jnp.exp(-0.5 * (places[:, None] - places) ** 2 / rho**2)
    root = jnp.linalg.cholesky(cov + 1e-10 * np.eye(len(places)))
    f = deterministic("f", root @ sample("z", d.Normal().expand([len(places)])))
    sample("y", d.Poisson(jnp.exp(f)), obs=counts)


def predators(years, pelts):
    """Two Runge-Kutta steps a year on the logarithms: far cheaper than an adaptive solver."""
    centres, widths = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    theta = sample("theta", d.TruncatedNormal(centres, widths, low=0))
    sigma = sample("sigma", d.LogNormal(-1, 1).expand([2]))
    start = sample("start", d.LogNormal(np.log(10), 1).expand([2]))
    rates, meetings = jnp.array([theta[0], -theta[2]]), jnp.array([-theta[1], theta[3]])

    def growth(logs):
        return rates + meetings * jnp.exp(logs[::-1])

    def step(logs, h):
        k1 = growth(logs)
        k2 = growth(logs + h / 2 * k1)
        k3 = growth(logs + h / 2 * k2)
        logs = logs + h / 6 * (k1 + 2 * k2 + 2 * k3 + growth(logs + h * k3))
        return logs, logs

    _, path = jax.lax.scan(step, jnp.log(start), np.diff(years).repeat(2) / 2)
    sample("y", d.LogNormal(jnp.vstack([jnp.log(start), path[1::2]]), sigma), obs=pelts)
