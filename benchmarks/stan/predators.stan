functions {
  vector growth(real t, vector animals, vector theta) {
    return [animals[1] * (theta[1] - theta[2] * animals[2]),
            animals[2] * (theta[4] * animals[1] - theta[3])]';
  }
}
data { int N; array[N] real years; matrix[N + 1, 2] pelts; }
parameters { vector<lower=0>[4] theta; vector<lower=0>[2] start; vector<lower=0>[2] sigma; }
model {
  array[N] vector[2] path = ode_rk45_tol(growth, start, 0, years, 1e-5, 1e-3, 500, theta);
  theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  sigma ~ lognormal(-1, 1);
  start ~ lognormal(log(10), 1);
  for (k in 1:2) pelts[:, k] ~ lognormal(log(append_row(start[k], to_vector(path[:, k]))), sigma[k]);
}
