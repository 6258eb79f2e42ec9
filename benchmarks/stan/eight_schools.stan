// Not centred, since the data say little of each school.
data { int J; vector[J] effects; vector[J] errors; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] theta = mu + tau * z; }
model {
  mu ~ normal(0, 5);
  tau ~ cauchy(0, 5);
  z ~ std_normal();
  effects ~ normal(theta, errors);
}
