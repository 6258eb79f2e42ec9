data { int Q; int P; array[Q, P] int answers; }
parameters {
  real<lower=0> sigma_theta; real<lower=0> sigma_a; real<lower=0> sigma_b; real mu_b;
  vector[P] z_theta; vector[Q] z_a; vector[Q] b;
}
transformed parameters { vector[P] theta = sigma_theta * z_theta; vector[Q] a = exp(sigma_a * z_a); }
model {
  sigma_theta ~ cauchy(0, 2);
  sigma_a ~ cauchy(0, 2);
  sigma_b ~ cauchy(0, 2);
  mu_b ~ normal(0, 5);
  z_theta ~ std_normal();
  z_a ~ std_normal();
  b ~ normal(mu_b, sigma_b);
  for (q in 1:Q) answers[q] ~ bernoulli_logit(a[q] * (theta - b[q]));
}
