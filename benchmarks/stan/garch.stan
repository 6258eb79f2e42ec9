data { int T; vector[T] returns; real first_volatility; }
parameters {
  real mu;
  real<lower=0, upper=100> base;
  real<lower=0, upper=1> shock;
  real<lower=0, upper=1 - shock> memory;
}
model {
  vector[T] surprise = base + shock * square(returns - mu);
  vector[T] variances;
  variances[1] = square(first_volatility);
  for (t in 2:T) variances[t] = surprise[t - 1] + memory * variances[t - 1];
  mu ~ normal(0, 100);
  returns ~ normal(mu, sqrt(variances));
}
