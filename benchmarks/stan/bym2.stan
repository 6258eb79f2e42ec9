data { int N; int E; array[E] int left; array[E] int right; vector[N] log_exposure; real scaling; array[N] int y; }
parameters { real beta0; real<lower=0> sigma; real<lower=0, upper=1> rho; vector[N] theta; vector[N] phi; }
model {
  beta0 ~ std_normal();
  sigma ~ std_normal();
  rho ~ beta(0.5, 0.5);
  theta ~ std_normal();
  target += -0.5 * dot_self(phi[left] - phi[right]);
  sum(phi) ~ normal(0, 0.001 * N);
  y ~ poisson_log(log_exposure + beta0 + sigma * sqrt(1 - rho) * theta + sigma * sqrt(rho / scaling) * phi);
}
