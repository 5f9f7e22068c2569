"""Public data sets, downloaded on first use."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayesel._errors import DataError, SpecificationError

__all__ = ["load"]

_HOST = "https://raw.githubusercontent.com"
_DISSMOD = "cran/DiSSMod/e5d62da180e6b3da16e201788d9bef1b15d6952b"
_SSMODELS = "cran/ssmodels/25e15ae26df272d30316be7463b177a55ef7e40c"
_RCHOICE = "cran/Rchoice/c11ddc6f4a9598b2395fc0a2c7407e6be5b19007"


@dataclass(frozen=True)
class _Source:
    file: str
    commit: str
    sha256: str
    # Our names and the source's. None keeps every column under its own name.
    columns: dict[str, str] | None = None

    @property
    def url(self) -> str:
        return f"{_HOST}/{self.commit}/data/{self.file}"


_SOURCES = {
    "doctor_visits": _Source(
        "DoctorRWM.rda",
        _DISSMOD,
        "b1aa43f1a4168b1408b1416a998af3f23023face0de808a066e6dc1b38b1fe5d",
        {
            "visits": "DOCVIS",
            "public": "PUBLIC",
            "age": "AGE",
            "income": "INCOME_SCALE",
            "kids": "HHKIDS",
            "education": "EDUC",
            "married": "MARRIED",
            "female": "FEMALE",
        },
    ),
    "health_panel": _Source(
        "Health.rda",
        _RCHOICE,
        "6ca66fb2639dbedac691d43c168245f1b3eac1392ab28f40e1abbddcfa5d1c11",
        {
            "visits": "docvis",
            "public": "public",
            "age": "age",
            "income": "hhinc",
            "kids": "hhkids",
            "education": "educ",
            "married": "married",
            "female": "female",
            "id": "id",
            "year": "year",
        },
    ),
    "credit_cards": _Source(
        "CreditMDR.rda",
        _DISSMOD,
        "9ea021afba1009354a96311554410270f0ba9d8c693d6e360b6128439f7d9362",
        {
            "reports": "MAJORDRG",
            "cardholder": "CARDHLDR",
            "age": "AGE",
            "income": "INCOME",
            "expense_ratio": "EXP_INC",
            "owns_home": "OWNRENT",
            "dependents": "ADEPCNT",
            "self_employed": "SELFEMPL",
        },
    ),
    "medical_spending": _Source(
        "MEPS2001.rda",
        _SSMODELS,
        "94fd4fa730d45c0f207e3f3f92e8d87c4fa11228ba95dda9d6c0f6d6068484da",
        {
            "spending": "ambexp",
            "any_spending": "dambexp",
            "age": "age",
            "female": "female",
            "education": "educ",
            "minority": "blhisp",
            "chronic": "totchr",
            "insured": "ins",
            "income": "income",
        },
    ),
    "mroz": _Source(
        "Mroz87.rda",
        _SSMODELS,
        "df052b49f0c9a17ab2a48df9b75d666dd567ea712143b16558316830eb6c096f",
    ),
}


def load(name: str) -> pd.DataFrame:
    """Load a public data set.

    The file is downloaded once, checked against its SHA-256 and kept in the user's cache folder.
    If the environment variable ``BAYESEL_DATA`` names a folder, the file is read from there and
    nothing is downloaded.

    Parameters
    ----------
    name : str
        ``"doctor_visits"``
            7,293 people in Germany, each in their first year of the panel of Riphahn, Wambach
            and Million (2003), from the R package DiSSMod. Columns: doctor (any visit), visits,
            public, age, income (in units of 10,000), kids, education, married, female.
        ``"health_panel"``
            All 27,326 person-years of that panel, from the R package Rchoice. The same columns,
            with income unscaled, and id and year.
        ``"credit_cards"``
            13,444 card applicants of Greene (1992), from DiSSMod. Columns: reports, cardholder,
            age, income, expense_ratio, owns_home, dependents, self_employed.
        ``"medical_spending"``
            3,328 people in the Medical Expenditure Panel Survey of 2001, by way of Cameron and
            Trivedi and the R package ssmodels. Columns: spending, any_spending, age (in
            decades), female, education, minority, chronic, insured, income.
        ``"mroz"``
            753 married women of Mroz (1987), from ssmodels, with the source's column names.

    Returns
    -------
    pandas.DataFrame
        Integer and float columns. Outcomes are as recorded, also for unselected rows.

    Raises
    ------
    DataError
        If the file cannot be had, or is not the expected one. The message says which file to
        put where.

    Examples
    --------
    >>> data = bayesel.datasets.load("doctor_visits")
    """
    if not isinstance(name, str) or name not in _SOURCES:
        raise SpecificationError(f"Unknown data set {name!r}. Choose from {', '.join(_SOURCES)}.")
    import rdata

    source = _SOURCES[name]
    folder = os.environ.get("BAYESEL_DATA")
    path = _from_folder(source, Path(folder).expanduser()) if folder else _download(source)
    (table,) = rdata.read_rda(path, default_encoding="utf-8").values()
    columns = source.columns or {str(column): column for column in table.columns}
    data = pd.DataFrame({ours: _plain(table[theirs]) for ours, theirs in columns.items()})
    if "visits" in data:
        data.insert(0, "doctor", (data["visits"] > 0).astype("int64"))
    return data


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        # The only factors in these files are R logicals.
        column = column.astype(str).str.strip() == "TRUE"
    column = column.astype("float64").reset_index(drop=True)
    return column.astype("int64") if (column % 1 == 0).all() else column


def _from_folder(source: _Source, folder: Path) -> Path:
    path = folder / source.file
    cure = f"Download {source.url} and save it as {path}, or unset BAYESEL_DATA."
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(
            f"Cannot read {source.file} in the BAYESEL_DATA folder ({error.strerror}). {cure}"
        ) from error
    if hashlib.sha256(content).hexdigest() != source.sha256:
        raise DataError(f"Wrong SHA-256: {path} is damaged or is another file. {cure}")
    return path


def _download(source: _Source) -> Path:
    import pooch

    cache = Path(pooch.os_cache("bayesel"))
    try:
        return Path(
            pooch.retrieve(source.url, f"sha256:{source.sha256}", fname=source.file, path=cache)
        )
    except (OSError, ValueError) as error:
        # Pooch raises ValueError for a wrong hash; network errors are OSErrors.
        cause = type(error).__name__ if isinstance(error, OSError) else "wrong SHA-256"
        raise DataError(
            f"Cannot download {source.file} ({cause}). Get {source.url} another way and save it "
            f"as {cache / source.file}, or set BAYESEL_DATA to a folder that holds it."
        ) from error
