# What an analyst would run if pooling were allowed. Usage: Rscript peer.R curves|all|noisy FILE...
library(survival)
files <- commandArgs(TRUE)[-1]
tables <- lapply(files, read.csv)
rows <- do.call(rbind, tables)
all <- commandArgs(TRUE)[1] == "all"
noisy <- commandArgs(TRUE)[1] == "noisy"
if (all || noisy) rows$site <- factor(rep(files, sapply(tables, nrow)))
rows$exposed <- rows$autoimmune_disease == "yes"
rows$state <- factor(rows$first_event, c("none", "irae", "death"))
terms <- c("drug", "age", "sex", "comorbidity")

# The main analysis and the twenty variants of run.py, with overlap weights from a fit at each site.
for (i in if (noisy) c(0, 0:19)) {
  own <- if (i %/% 2 %% 2) rows[rows$age <= 100 - i %/% 2, ] else rows
  without <- if (i >= 4) list("drug", c("drug", "sex"), "sex", "comorbidity")[[i %/% 4 %% 4 + 1]]
  own$weight <- unsplit(lapply(split(own, own$site, drop = TRUE), function(site) {
    if (length(unique(site$exposed)) < 2) return(rep(0, nrow(site)))
    abs(site$exposed - fitted(suppressWarnings(glm(reformulate(setdiff(terms, without), "exposed"), binomial, site))))
  }), droplevels(own$site))
  if (i %% 2) own <- transform(own, days = days_to_admission, state = factor(admission, c("none", "admitted", "death")))
  fit <- survfit(Surv(days, state) ~ exposed, own[own$weight > 0, ], weights = weight)
  print(summary(fit, times = c(183, 365, 548), rmean = 548)$table)
}
if (noisy) quit()

chance <- fitted(glm(reformulate(c(terms, if (all) "site"), "exposed"), binomial, rows))
rows$weight <- ifelse(rows$exposed, mean(rows$exposed) / chance, mean(!rows$exposed) / (1 - chance))
fit <- survfit(Surv(days, state) ~ exposed, rows, weights = weight)
print(summary(fit, times = c(183, 365, 548), rmean = 548)$table)
if (!all) quit()

# crr has neither weights nor strata, so its models are a little simpler than the product's, and one fewer a cause.
library(cmprsk)
rows$state[rows$days > 548] <- "none"
rows$days <- pmin(rows$days, 548)
print(with(rows, cuminc(days, state, exposed, cencode = "none"))$Tests)
rows$in_men <- rows$exposed & rows$sex == "male"
rows$in_women <- rows$exposed & !rows$in_men
models <- list("exposed", c("exposed", terms), c("in_men", "in_women", terms))
for (cause in c("irae", "death")) {
  rows$y <- Surv(rows$days, rows$state == cause)
  print(survdiff(y ~ exposed, rows))
  print(coxph(y ~ exposed, rows, weights = weight, ties = "breslow", robust = TRUE))
  for (own in models) {
    print(coxph(reformulate(c(own, if (length(own) > 1) "strata(site)"), "y"), rows, ties = "breslow", robust = TRUE))
    design <- model.matrix(reformulate(own), rows)[, -1, drop = FALSE]
    print(with(rows, crr(days, state, design, failcode = cause, cencode = "none", cengroup = exposed))$coef)
  }
}
