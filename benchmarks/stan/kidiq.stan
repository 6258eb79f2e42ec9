// The predictor is centred, so that the two coefficients are uncorrelated.
data { int N; vector[N] score; vector[N] iq; }
transformed data { real middle = mean(iq); matrix[N, 1] centred = to_matrix(iq - middle); }
parameters { real level; vector[1] slope; real<lower=0> sigma; }
transformed parameters { real b0 = level - slope[1] * middle; real b1 = slope[1]; }
model {
  b0 ~ normal(0, 1000);
  b1 ~ normal(0, 1000);
  sigma ~ cauchy(0, 2.5);
  score ~ normal_id_glm(centred, level, slope, sigma);
}
