data { int N; int C; int T; array[N] int cohort; array[N] int age; vector[T] ages; vector[N] share; }
parameters {
  real<lower=0> omega; real<lower=0> theta; real mu_LR; real<lower=0> sd_LR; real<lower=0> loss_sd;
  vector<lower=0>[C] LR;
}
transformed parameters { vector[T] gf = 1 - exp(-exp(omega * log(ages / theta))); }
model {
  omega ~ lognormal(0, 0.5);
  theta ~ lognormal(0, 0.5);
  mu_LR ~ normal(0, 0.5);
  sd_LR ~ lognormal(0, 0.5);
  loss_sd ~ lognormal(0, 0.7);
  LR ~ lognormal(mu_LR, sd_LR);
  share ~ normal(LR[cohort] .* gf[age], loss_sd);
}
