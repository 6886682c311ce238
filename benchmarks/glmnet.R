# glmnet, for benchmarks/rivals.py. It reads the problem from the working folder. Then it fits once
# for each tolerance on standard input, and writes the coefficients when the next line arrives.
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1, mxit = 1e5)
given <- dget("options.R")
numbers <- function(name, kind = "double") {
  readBin(name, kind, file.size(name) / if (kind == "double") 8 else 4)
}

began <- proc.time()[["elapsed"]]
y <- numbers("y")
offset <- if (file.exists("offset")) numbers("offset")
lambda <- numbers("lambda")
X <- numbers("values")
if (file.exists("indptr")) {
  X <- new("dgCMatrix", x = X, i = numbers("indices", "integer"), p = numbers("indptr", "integer"),
           Dim = as.integer(c(length(y), given$features)))
} else {
  dim(X) <- c(length(y), given$features)
}
cat(proc.time()[["elapsed"]] - began, "\n")

path <- function(X, y, offset, thresh) {
  glmnet(X, y, given$family, offset = offset, alpha = given$alpha, lambda = lambda,
         standardize = FALSE, intercept = given$intercept == 1, thresh = thresh, maxit = 1e8,
         type.gaussian = given$updates)
}

fold <- function(number, thresh) {
  if (number < 0) return(path(X, y, offset, thresh))
  held <- (seq_along(y) - 1) %% given$folds == number
  fit <- path(X[!held, ], y[!held], offset[!held], thresh)
  u <- predict(fit, X[held, ], newoffset = offset[held])
  fit$error <- colMeans(if (given$family == "poisson") exp(u) - y[held] * u else (u - y[held])^2)
  fit
}

# A column for each penalty and, within it, each class. The intercept is the last row.
models <- function(fit) {
  classes <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
  both <- rbind(do.call(cbind, classes), as.vector(t(fit$a0)))
  both[, order(rep(seq_along(fit$lambda), length(classes))), drop = FALSE]
}

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  fits <- parallel::mclapply(seq(-1, given$folds - 1), fold, as.numeric(line), mc.cores = given$cores)
  cat("fitted\n")
  readLines(input, 1)
  answer <- do.call(cbind, lapply(fits, models))
  writeBin(answer@x, "answer-values")
  writeBin(answer@i, "answer-indices")
  writeBin(answer@p, "answer-indptr")
  cat("written\n")
}
