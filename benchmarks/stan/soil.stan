functions {
  vector change(real t, vector y, real k1, real k2, real alpha21, real alpha12) {
    return [alpha12 * k2 * y[2] - k1 * y[1], alpha21 * k1 * y[1] - k2 * y[2]]';
  }
}
data { int N; array[N] real days; real carbon; vector[N] released; }
parameters {
  real<lower=0> k1; real<lower=0> k2; real<lower=0> alpha21; real<lower=0> alpha12;
  real<lower=0, upper=1> share; real<lower=0> sigma;
}
model {
  array[N] vector[2] path = ode_rk45(change, carbon * [share, 1 - share]', 0, days, k1, k2, alpha21, alpha12);
  [k1, k2, alpha21, alpha12] ~ std_normal();
  share ~ beta(10, 1);
  sigma ~ cauchy(0, 1);
  released ~ normal(carbon - to_vector(path[:, 1]) - to_vector(path[:, 2]), sigma);
}
