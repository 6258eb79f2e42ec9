data { int N; int K; vector[N] y; }
parameters { simplex[K] pi1; array[K] simplex[K] A; ordered[K] mu; vector<lower=0>[K] sigma; }
model {
  matrix[K, K] arrivals;
  matrix[K, N] fits;
  vector[K] chances = pi1;
  vector[N - 1] totals;
  for (k in 1:K) {
    arrivals[:, k] = A[k];
    fits[k] = (exp(-0.5 * square((y - mu[k]) / sigma[k])) / sigma[k])';
  }
  for (t in 2:N) {
    chances = (arrivals * chances) .* fits[:, t];
    totals[t - 1] = sum(chances);
    chances /= totals[t - 1];
  }
  y[1] ~ normal(mu, sigma);
  target += sum(log(totals));
}
