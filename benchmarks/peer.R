# What an analyst would run if pooling were allowed. Usage: Rscript peer.R curves|all FILE...
library(survival)
files <- commandArgs(TRUE)[-1]
tables <- lapply(files, read.csv)
rows <- do.call(rbind, tables)
all <- commandArgs(TRUE)[1] == "all"
if (all) rows$site <- factor(rep(files, sapply(tables, nrow)))
rows$exposed <- rows$autoimmune_disease == "yes"
rows$state <- factor(rows$first_event, c("none", "irae", "death"))
terms <- c("drug", "age", "sex", "comorbidity")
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
