data { int N; int K; matrix[N, K] features; array[N] int y; }
parameters { real<lower=0> overall; vector<lower=0>[K] own; vector[K] z; }
transformed parameters { vector[K] all = overall * own .* z; }
model {
  overall ~ cauchy(0, 0.1);
  own ~ cauchy(0, 1);
  z ~ std_normal();
  y ~ bernoulli_logit_glm(features, 0, all);
}
generated quantities { vector[2] b = all[:2]; vector[6] fitted = features[:6] * all; }
