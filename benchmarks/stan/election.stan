// Equal rows are pooled. The small groupings are not centred.
data { int N; matrix[N, 5] features; array[5, N] int group; array[N] int trials; array[N] int votes; }
parameters {
  vector[5] b; vector<lower=0, upper=100>[5] s;
  vector[4] z1; vector[4] z2; vector[16] z3; vector[51] d; vector[5] z5;
}
transformed parameters { vector[16] c = s[3] * z3; }
model {
  b ~ normal(0, 100);
  append_row(append_row(z1, z2), append_row(z3, z5)) ~ std_normal();
  d ~ normal(0, s[4]);
  votes ~ binomial_logit(
    trials,
    features * b + s[1] * z1[group[1]] + s[2] * z2[group[2]] + c[group[3]] + d[group[4]] + s[5] * z5[group[5]]
  );
}
generated quantities { vector[4] slopes = b[2:]; real sigma_c = s[3]; real sigma_d = s[4]; }
