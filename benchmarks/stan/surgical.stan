data { int N; array[N] int operations; array[N] int deaths; }
parameters { real mu; real<lower=0> variance_; vector[N] z; }
transformed parameters { real sigma = sqrt(variance_); }
model {
  mu ~ normal(0, 1000);
  variance_ ~ inv_gamma(0.001, 0.001);
  z ~ std_normal();
  deaths ~ binomial_logit(operations, mu + sigma * z);
}
generated quantities { real pop_mean = inv_logit(mu); vector[N] p = inv_logit(mu + sigma * z); }
