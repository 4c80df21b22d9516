"""A urinary biomarker and obesity in NHANES."""

import warnings

import numpy as np
from _page import Page

import calme

page = Page(__file__, "A urinary biomarker in NHANES")


def slope(fit, term="log(mehp)"):
    low, high = np.exp(fit.conf_int().loc[term] * np.log(2))
    return f"{2 ** fit.params[term]:.2f} ({low:.2f} to {high:.2f})"


page.text("""
    ## The question

    Is exposure to the plasticiser DEHP associated with obesity? NHANES measured its
    metabolite MEHP in one urine sample from each of 3,390 adults, from 2015 to 2018. A sample's
    concentration reflects exposure, and also how much the person had drunk. Creatinine in the
    same sample measures that dilution, so it goes after the bar.

    The data are the CDC's, through the R package mpower. They have survey weights but no
    strata or clusters, so these standard errors are not the survey's official ones. With the
    full files, add `cluster="SDMVPSU", strata="SDMVSTRA"`.

    ## The fit

    Age and sex change how much creatinine people excrete, and may change their exposure too.
    That part of the link between MEHP and creatinine is not dilution. Naming them in `given=`
    keeps it from being divided out. List what comes *before* both, never what follows from the
    dilution.
""")
with page.code():
    people = calme.datasets.load("nhanes")
    formula = "I(bmi >= 30) ~ log(mehp) + age + sex | creatinine"
    options = {
        "family": "binomial",
        "given": ["age", "sex"],
        "survey_weights": "weight",
    }
    fit = calme.fit(formula, people, **options)
    print(fit.summary())

# The fits from here on would repeat that warning.
warnings.filterwarnings("ignore", "'mehp' is at its lowest value")
relative = fit.update(relative=True)
page.text(f"""
    The odds ratio for a doubling of MEHP is {slope(fit)}, where the fit that ignores dilution
    gives {slope(fit.unadjusted)}. Do not stop here: the warning matters, and so does the last
    section.

    ## Relative or not

    A man and a woman with equally dilute urine have different creatinine. `relative=True`
    therefore lets the dilution depend on creatinine over its value expected for that age and
    sex. It is the better account of the kidney, but the data fit both ways about alike, so
    choose it from the biology and not from a test. Here it gives {slope(relative)}. It matters
    more for the slopes of age and sex, and when the biomarker is not logged.

    ## The curve
""")
with page.code():
    figure = fit.plot("distortions")
    print(fit.distortion_test())
curve = fit.distortions()["mehp"]
rise = np.interp(200, curve.index, curve) / np.interp(50, curve.index, curve)
page.figure(figure, "curve", "The factor by which creatinine multiplies MEHP.")
quarters = people.groupby(
    people.creatinine.rank(pct=True) // 0.250001
).mehp_below.mean()
page.text(f"""
    Dividing by creatinine assumes that this curve is proportional to it. It is not: four times
    the creatinine, from 50 to 200 mg/dl, goes with {rise:.1f} times the MEHP. It is flat on the
    left because dilute samples fall below the detection limit, where all get one value. That is
    so for {quarters.iloc[0]:.0%} of the most dilute quarter, and
    {quarters.iloc[-1]:.0%} of the most concentrated.

    ## What a reviewer will ask for
""")
with page.code():
    print(fit.alternatives())

with page.code():
    by_size = calme.glm(
        "log(creatinine) ~ I(bmi >= 30) + age + sex", people, survey_weights="weight"
    )
    excess = by_size.params["I(bmi >= 30)"]
page.text(f"""
    The methods disagree, and this fit explains their order. At a given age and sex, obese
    people have {np.exp(excess) - 1:.0%} more creatinine in their urine.
    So the more of creatinine a method takes out of MEHP, the lower it makes their exposure.
    Division overshoots: it also divides
    the readings at the detection limit, and so turns them into the inverse of creatinine.
    Creatinine as a covariate lands near the spline, as is usual for a logged biomarker.

    ## What the data cannot tell

    **Creatinine itself rises with body size.** Is that excess more concentrated urine, or more
    muscle? Every correction above takes it for the first. One sample from each person cannot
    tell, so try both: remove a share of the excess from creatinine, and fit again.
""")
with page.code():
    obese, results = people.bmi >= 30, {}
    for share in (0, 0.5, 1):
        dilution = people.creatinine / np.exp(share * excess * obese)
        results[share] = fit.update(data=people.assign(creatinine=dilution))
page.table(
    [
        {"Share that is muscle": f"{s:.0%}", "Odds ratio for a doubling": slope(f)}
        for s, f in results.items()
    ]
)

page.text("""
    The association lasts only as far as the excess is taken for dilution. Since muscle mass
    does rise with BMI, these data give no good evidence that MEHP is lower in obese adults.
    A measure of dilution that does not follow body size, such as osmolality or urine flow,
    would be needed. The same holds whenever the outcome affects the confounder.

    **Many readings are below the detection limit.** They are recorded as the limit over √2, and
    calme restores them as if they were readings. Other substitutes change the answer's size:
""")
with page.code():
    limit, results = 0.8, {}
    for divisor in (1, 2**0.5, 4):
        mehp = people.mehp.mask(people.mehp_below == 1, limit / divisor)
        results[divisor] = fit.update(data=people.assign(mehp=mehp))
page.table(
    [
        {"Substitute, ng/ml": f"{limit / d:.2f}", "Odds ratio for a doubling": slope(f)}
        for d, f in results.items()
    ]
)
page.text("""
    calme has no model of such censoring. For a paper, impute those values several times, fit
    each table, and pool the fits. And as in any cross-section, nothing here says which came
    first.
""")
page.write()
