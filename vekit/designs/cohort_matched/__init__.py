"""Cohorts and matched sets, which share the likelihood of which members of a set became cases.

Terms
-----
Each stratum of ``by`` is fitted apart. Within a stratum:

set
    What the likelihood conditions on: a risk set in Cox's model, a matched set, or the
    person-time that shares a baseline rate in Poisson's.
member
    A person in a set, or a unit of its person-time.
cell
    Rows of the table that agree in all that the model reads (see `vekit.study`).
spell
    The run of consecutive parts in which a cell is at risk. Only in Cox's model can that be more
    than one part.
effects
    The leading columns of the model, which give VE: exposure levels and any curve in the time
    since the dose. They can change within a spell, as covariates cannot.
pattern
    A covariate pattern: a distinct combination of the covariates and the test's accuracy.
risk
    A relative risk: a hazard ratio, rate ratio or odds ratio. The true risk is that of a detected
    infection, and the observed risk includes false positives.
period
    The tests behind one positivity (see `vekit.positivity`).

Four more are bookkeeping, and have no standard name:

part
    The piece of a set whose total risk the likelihood needs: a whole risk set, one cell of a
    matched set, or one period of a Poisson stratum.
lane
    Cells that have the same effects as each other in every part, such as the people of one
    stratum who had one vaccine on one day.
slot
    One lane in one part, and so the members of a part who share their effects.
pool
    The parts that share a positivity, among whose members its false positives are shared out.

Shapes use these words, as in (slots,) or (parts, columns). The axis "cases" has an entry for each
slot and pattern with any cases, and "columns" has the effects and then the covariates.

Files
-----
- The estimators are in `_cohort` and `_matched`, with their base in `_base`.
- `_design` says how rows become sets, which `_risk_sets`, `_person_time` and `_matched_sets` do.
- `_likelihood` has the log-likelihood, from the sums of risks in `_members`, the denominators in
  `_ties` and the observed risks in `_false_positives`. `_negative_controls` has it for matched
  sets whose controls were tested too.
- `_model` builds a likelihood for each stratum, `_fit` maximises it, `_variance` adds a sandwich or
  a dispersion, and `_posterior` adds the priors.
- `_weighting` scales a cohort's probability weights, and `_people` links its cells to people.
- `_checks`, `_cohort_checks` and `_positivity_checks` return the findings.
"""
