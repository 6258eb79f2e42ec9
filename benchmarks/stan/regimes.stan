data { int N; int K; vector[N] y; }
parameters { simplex[K] pi1; array[K] simplex[K] A; ordered[K] mu; vector<lower=0>[K] sigma; }
model {
  matrix[K, K] moves;
  matrix[K, N - 1] logs;
  for (k in 1:K) {
    moves[k] = A[k]';
    logs[k] = (-0.5 * square((y[2:] - mu[k]) / sigma[k]) - log(sigma[k]))';
  }
  y[1] ~ normal(mu, sigma);
  target += hmm_marginal(logs, moves, moves' * pi1);
}
