// Brownie's model with S and f both age + time. Y is laid out as for johnson.cpp; b holds the
// adults' logits of S and of f, then the young birds' offsets for f and for S.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(Y);
  DATA_UPDATE(Y);
  PARAMETER_VECTOR(b);
  int k = Y.cols() - 1;
  vector<Type> S = invlogit(vector<Type>(b.head(k - 1)));
  vector<Type> f = invlogit(vector<Type>(b.segment(k - 1, k)));
  vector<Type> youngS = invlogit(vector<Type>(b.head(k - 1) + b(2 * k)));
  vector<Type> youngf = invlogit(vector<Type>(b.segment(k - 1, k) + b(2 * k - 1)));
  vector<Type> logS = log(S), logf = log(f);
  Type nll = 0;
  for (int i = 0; i < k; i++) {
    Type first = i < k - 1 ? youngS(i) / S(i) : Type(1), logFirst = log(first);
    Type logAlive = 0, alive = 1, later = 0;
    nll -= Y(i, i) * logf(i) + Y(k + i, i) * log(youngf(i));
    for (int j = i + 1; j < k; j++) {
      logAlive += logS(j - 1);
      alive *= S(j - 1);
      later += alive * f(j);
      nll -= Y(i, j) * (logAlive + logf(j)) + Y(k + i, j) * (logAlive + logf(j) + logFirst);
    }
    nll -= Y(i, k) * log(1 - f(i) - later) + Y(k + i, k) * log(1 - youngf(i) - first * later);
  }
  return nll;
}
