"""The regressions to compare. Their rows are fetched from R at each run, and belong to the packages named."""

from typing import NamedTuple


class Case(NamedTuple):
    """A response and its covariates, which enter both parts. `offset` and `subset` are expressions in R."""

    package: str
    data: str
    response: str
    terms: str
    offset: str = "0"
    subset: str = "TRUE"

    @property
    def name(self):
        return f"{self.data}-{self.response}"


MODELS = {
    "zip": {"base": "poisson", "inflate": [0]},
    "zinb": {"base": "negbin", "inflate": [0]},
    "hurdle_poisson": {"base": "poisson", "modify": [0]},
    "hurdle_negbin": {"base": "negbin", "modify": [0]},
}

_NMES = (
    "health + chronic + adl + region + age + afam + gender + married + school + income + employed + insurance"
    " + medicaid"
)
_NMES_RESPONSES = ("nvisits", "ovisits", "novisits", "emergency", "hospital")
_DOCTOR = "gender + age + income + illness + reduced + health + private + freepoor + freerepat + nchronic + lchronic"
_MEDICAID = "children + age + income + health1 + health2 + access + married + gender + ethnicity + school + program"
_CITATIONS = ("selfcites", "othercites", "theocites", "nontheocites")

DOCTOR_VISITS = Case("AER", "DoctorVisits", "visits", _DOCTOR)
NMES_VISITS = Case("AER", "NMES1988", "visits", _NMES)
CASES = [
    Case("pscl", "bioChemists", "art", "fem + mar + kid5 + phd + ment"),
    Case("pscl", "prussian", "y", "year + corp"),
    DOCTOR_VISITS,
    Case("AER", "DoctorVisits", "illness", "gender + age + income + health + nchronic + lchronic"),
    Case("AER", "DoctorVisits", "reduced", "gender + age + income + illness + health + nchronic + lchronic"),
    NMES_VISITS,
    *(Case("AER", "NMES1988", response, _NMES) for response in _NMES_RESPONSES),
    Case("AER", "RecreationDemand", "trips", "quality + ski + income + userfee + costC + costS + costH"),
    Case("AER", "Affairs", "affairs", "gender + age + yearsmarried + children + religiousness + occupation + rating"),
    Case("AER", "CreditCard", "reports", "age + income + expenditure + owner + selfemp + dependents + active"),
    Case("AER", "CreditCard", "active", "age + income + owner + selfemp + dependents + months + majorcards"),
    Case("AER", "ShipAccidents", "incidents", "type + construction + operation", "log(service)", "service > 0"),
    Case("AER", "Medicaid1986", "visits", _MEDICAID, "log(exposure)"),
    Case("AER", "GSS7402", "kids", "age + education + year + siblings + ethnicity + city16 + lowincome16 + immigrant"),
    *(Case("AER", "EquationCitations", response, "journal + equations + log(pages)") for response in _CITATIONS),
    Case("AER", "Fatalities", "nfatal1517", "beertax + drinkage + unemp + log(income)", "log(pop1517)"),
    Case("AER", "CASchools", "computer", "income + lunch + english + expenditure", "log(students)"),
    Case("AER", "HousePrices", "garage", "log(lotsize) + bedrooms + driveway + aircon + prefer"),
    Case("AER", "PSID1976", "oldkids", "age + education + hage + log(fincome) + city"),
    Case("AER", "SwissLabor", "youngkids", "income + age + education + foreign"),
    Case("AER", "SportsCards", "permonth", "dealer + years + gender + age"),
    Case("AER", "Fertility2", "work", "morekids + age + afam + hispanic + other"),
    Case("MASS", "quine", "Days", "Eth + Sex + Age + Lrn"),
    Case("MASS", "epil", "y", "lbase * trt + lage + V4"),
    Case("MASS", "ships", "incidents", "type + year + period", "log(service)", "service > 0"),
    Case("MASS", "Insurance", "Claims", "District + Group + Age", "log(Holders)"),
    Case("MASS", "birthwt", "ftv", "age + lwt + factor(race) + smoke"),
    Case("MASS", "birthwt", "ptl", "age + lwt + smoke + ui"),
    Case("MASS", "Pima.te", "npreg", "age + bmi + glu + type"),
    Case("MASS", "snails", "Deaths", "Species + Exposure + Rel.Hum + Temp"),
    Case("glmmTMB", "Salamanders", "count", "spp + mined + cover + DOP + Wtemp + DOY"),
    Case("glmmTMB", "Owls", "SiblingNegotiation", "FoodTreatment * SexParent + ArrivalTime", "logBroodSize"),
    Case("glmmTMB", "epil2", "y", "Base * trt + Age + Visit"),
]
