// The recovered act on nothing, and are left out.
functions {
  vector change(real t, vector y, real contact, real recovery, real xi, real delta) {
    real infections = contact * y[3] / (y[3] + 1e6) * y[1];
    return [-infections, infections - recovery * y[2], xi * y[2] - delta * y[3]]';
  }
}
data { int N; array[N] real times; vector[3] start; array[N] int cases; vector[N] bacteria; }
parameters { real<lower=0> contact; real<lower=0> recovery; real<lower=0> xi; real<lower=0> delta; }
model {
  array[N] vector[3] path = ode_rk45(change, start, 0, times, contact, recovery, xi, delta);
  vector[N] susceptible = to_vector(path[:, 1]);
  contact ~ cauchy(0, 2.5);
  recovery ~ cauchy(0, 1);
  xi ~ cauchy(0, 25);
  delta ~ cauchy(0, 1);
  cases ~ poisson(append_row(start[1], susceptible[:N - 1]) - susceptible);
  bacteria ~ lognormal(log(to_vector(path[:, 3])), 0.15);
}
