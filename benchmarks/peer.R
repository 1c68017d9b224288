# What an analyst would run if pooling were allowed. Usage: Rscript peer.R FILE...
library(survival)
rows <- do.call(rbind, lapply(commandArgs(TRUE), read.csv))
rows$exposed <- rows$autoimmune_disease == "yes"
rows$state <- factor(rows$first_event, c("none", "irae", "death"))
chance <- fitted(glm(exposed ~ drug + age + sex + comorbidity, binomial, rows))
rows$weight <- ifelse(rows$exposed, mean(rows$exposed) / chance, mean(!rows$exposed) / (1 - chance))
fit <- survfit(Surv(days, state) ~ exposed, rows, weights = weight)
print(summary(fit, times = c(183, 365, 548), rmean = 548)$table)
