"""Messages that name the Python functions' arguments, reworded to name the command line's flags."""

import re

_NAMES = (
    "quantiles|draws|tune|chains|cores|sweeps|sampler|preset|precision_prior|learning_rate|sampling_weights|weights|"
    "neighbours|time|cluster|relative_to|borrow|ties|random_seed|scale|extrapolate|threshold|prob|"
    "encoding|decimal|dayfirst|sheet|na_values"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_MENTION = re.compile(
    # The user's own text comes first, so that it is passed over.
    rf"(?<![\w=])(?:{_QUOTED})"
    rf"|(?<![\w(-])(?P<given>{_NAMES})=(?!=)(?P<value>{_QUOTED}|\[[^\]]*\]|[\w-]+(?:\.\d+)?)?"
    # Most of the names are also ordinary words, so alone they count only as an instruction or a subject.
    rf"|(?:(?<=\braise )|(?<=\bset )|(?<=sweeps or )|(?<=draws and )|(?<=draws or ))(?P<advised>{_NAMES})\b"
    rf"|^(?P<subject>{_NAMES})(?=:|,| must | belongs | has | is | needs )"
    rf"|(?<=the )(?P<option>{_NAMES}) option"
    r"|(?:read_table's )?(?<![\w(-])(?P<unmistakable>na_values|sampling_weights|learning_rate|relative_to)\b"
)


def _as_flag(found: re.Match[str]) -> str:
    name = found["given"] or found["advised"] or found["subject"] or found["option"] or found["unmistakable"]
    if name is None:
        return found[0]
    flag, value = "seed" if name == "random_seed" else name.replace("_", "-"), found["value"] or ""
    if value in ("True", "False"):
        return f"--{'no-' * (value == 'False')}{flag}"
    if value.startswith("["):
        # Repeated, since "-9,0" would not say whether it is one value or two.
        separator = " --na-values " if name == "na_values" else ","
        value = separator.join(value[1:-1].split(", "))
    elif re.fullmatch(r"""['"]\w+['"]""", value):
        value = value[1:-1]
    return f"--{flag} {value}".rstrip()


def reworded(message: str) -> str:
    message = message.replace("plot_residuals()", "residuals.png")
    return _MENTION.sub(_as_flag, re.sub(r"\b(inclusion|summary|dependence)\(\)", r"\1.csv", message))
