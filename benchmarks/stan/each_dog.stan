// The first trial is a shock for certain, and is left out.
data { int D; int N; array[N] int dog; vector[N] shocks; vector[N] escapes; array[N] int shocked; }
parameters { vector[2] mu; vector<lower=0>[2] sigma; real<lower=-1, upper=1> rho; vector[D] u; vector[D] v; }
transformed parameters {
  vector[D] a = inv_logit(mu[1] + sigma[1] * u + sigma[2] * rho * v);
  vector[D] b = inv_logit(mu[2] + sigma[2] * sqrt(1 - rho * rho) * v);
}
model {
  vector[D] log_a = log(a);
  vector[D] log_b = log(b);
  mu ~ logistic(0, 1);
  sigma ~ std_normal();
  target += log1m(rho * rho);
  u ~ std_normal();
  v ~ std_normal();
  shocked ~ bernoulli(exp(log_a[dog] .* shocks + log_b[dog] .* escapes));
}
