data { int N; int G; array[N] int group; vector[N] x; array[N] int y; }
parameters { real mu; real slope; real<lower=0> tau; vector[G] z; }
model {
  mu ~ normal(0, 2);
  slope ~ normal(0, 2);
  tau ~ normal(0, 1);
  z ~ std_normal();
  y ~ bernoulli_logit(mu + slope * x + tau * z[group]);
}
generated quantities { vector[G] a = mu + tau * z; }
