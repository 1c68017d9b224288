# From a cohort in R to a noisy study and its figure, with each site matching its own patients.
#
# Usage: Rscript matching.R [the secure-fedcr command]
# It needs the packages survival and MatchIt, and writes the folder matched-study.

library(survival)
library(MatchIt)

fedcr <- c(commandArgs(trailingOnly = TRUE), "secure-fedcr")[1]
dir.create("matched-study")
setwd("matched-study")

# Does a high level of free light chains go with death from cancer, when other deaths compete? The public data are
# Dispenzieri and colleagues'. Three years of enrolment stand in for three hospitals.
cohort <- with(flchain, data.frame(
  site = paste0("from-", pmin(sample.yr, 1997)), days = futime, high = as.integer(flc.grp >= 9), age, sex, mgus,
  ending = ifelse(death == 0, "alive", ifelse(chapter %in% "Neoplasms", "cancer", "other"))
))

# Each site does this by itself. Matching may use only what was known at the start, and never the follow-up.
for (rows in split(cohort, cohort$site)) {
  matched <- matchit(high ~ age + sex + mgus, data = rows, caliper = 0.2)
  rows$matched <- matched$weights
  rows$score <- matched$distance
  write.csv(rows, paste0(rows$site[1], ".csv"), row.names = FALSE)
}

writeLines('
name = "Free light chains and death from cancer"
time = { column = "days", unit = "days", resolution = 1, report = [1825, 3650] }
outcome = { column = "ending", censored = ["alive"], causes = { cancer = ["cancer"], "other death" = ["other"] } }
exposure = { column = "high", exposed = [1], control = [0], exposed_label = "High", control_label = "Lower" }
covariates = { age = { range = [50, 105] }, sex = { levels = ["F", "M"] } }
weights = { column = "matched", max = 1 }
analysis = { method = "noisy", hazard_ratios = true }
privacy = { epsilon = 5 }

[variants."Overlap weights from the same scores"]
weights = { score = "score", target = "overlap" }
', "plan.toml")

# Between real hospitals, `propose`, `join` and `step` take the place of `run`.
stopifnot(system2(fedcr, c("run", "plan.toml", Sys.glob("from-*.csv"), "--out", "results")) == 0)

print(subset(read.csv("results/estimates.csv"), quantity == "cif" & arm == "difference", c(cause, time:upper)))
curves <- subset(read.csv("results/curves.csv"), cause == "cancer")
colours <- c(exposed = "#D55E00", control = "#00426B")
png("curves.png", 900, 650, res = 130)
plot(NULL, xlim = c(0, 10), ylim = c(0, 100 * max(curves$upper)), xlab = "Years", ylab = "Death from cancer (%)", las = 1)
for (arm in names(colours)) {
  own <- curves[curves$arm == arm, ]
  years <- own$time / 365.25
  polygon(c(years, rev(years)), 100 * c(own$lower, rev(own$upper)), col = adjustcolor(colours[arm], 0.2), border = NA)
  lines(years, 100 * own$estimate, col = colours[arm], lwd = 2)
}
legend("topleft", c("High", "Lower, matched"), col = colours, lwd = 2, bty = "n")
invisible(dev.off())
