// The rows are reduced by hand to the triangle of their QR decomposition.
data { int N; int S; int K; matrix[S + K + 3, S + K + 3] R; vector[K] scales; real bend; }
parameters { real k; real m; real<lower=0> sigma_obs; vector[S] delta; vector[K] season; }
model {
  vector[S + K + 3] all = append_row([k, m]', append_row(append_row(delta, season), -1));
  k ~ normal(0, 5);
  m ~ normal(0, 5);
  sigma_obs ~ normal(0, 0.5);
  delta ~ double_exponential(0, bend);
  season ~ normal(0, scales);
  target += -N * log(sigma_obs) - 0.5 * dot_self(R * all) / square(sigma_obs);
}
