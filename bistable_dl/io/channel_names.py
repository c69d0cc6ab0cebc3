"""One spelling for each channel, and the type that a name gives away."""

import re
import unicodedata
from functools import cache

import mne

TEMPLATE = "fsaverage_1005"

_RENAMED = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_COMMON_REFERENCE = re.compile(r"[-_:\s]+(ref|le|ar|av|avg|avr|car|org)$", re.IGNORECASE)
_TYPE_PREFIX = re.compile(r"(eeg|eog|ecg|ekg|emg|pol)[\s_.:-]+(?=\S)", re.IGNORECASE)
_NUMBERED = re.compile(r"(meg|eeg|sti|misc|eog|ecg|emg|ag)[\s_]*(\d+)", re.IGNORECASE)
_CTF_SERIAL = re.compile(r"(M[LRZ][CFOPT]\d\d|[BGPQR][GPQR]?\d\d?|EEG\d{3})-\d{3,4}")
_TYPES = {
    "eog": r".*eog.*|[lr]oc(-.*)?|[hv]eo[lru]?",
    "ecg": r".*e[ck]g.*",
    "emg": r".*emg.*|chin\d?",
    "stim": r"(status|trig(gers?)?|markers?|events?|stim|sti)[\s_]*\d*",
    "misc": (
        r"exg ?\d*|(erg|gsr|eda|aux|misc|dc|adc|bio|ppg|plet|pleth|pulse|resp|temp|photo|diode"
        r"|audio|sao2|spo2|battery|counter)([\s_-].*|\d*)"
        r"|(acc|accel|gyro?)[\s_-]*([xyz\d]?|channel \d)|[xyz]_dir|pol\s.*"
    ),
}

# Words that mark a channel as something else wherever they stand in its name. Unlike _TYPES, they
# give way to a user who names the channel, and to a saved decoder that was trained on it.
_OTHER_WORDS = re.compile(
    r"counter|count|index|idx|packet|package|seq|sequence|frame|samples?|time|timestamps?|stamp|"
    r"unix|clock|date|epoch|trial|block|run|session|subject|id|"
    r"cq|eq|hsi|quality|contact|impedance|imp|interpolated|valid|validation|battery|batt|rssi|"
    r"headband|acc|accel|accelerometer|gyro|gyroscope|magnetometer|mot|motion|imu|quaternion|"
    r"[agm][xyz]|"
    r"photo|photodiode|photocell|photosensor|diode|light|lux|opto|screen|audio|sound|mic|"
    r"microphone|speaker|optics|gaze|eyegaze|pupil|eye|"
    r"trig|trg|triggers?|markers?|mark|events?|stim|stimulus|status|sync|ttl|digital|dio|din|"
    r"port|lpt|analog|button|key|response|joystick|force|annotations?|"
    r"labels?|class|target|condition|category|cue|state|stage|"
    r"delta|theta|alpha|beta|gamma|pow|power|attention|meditation|mellow|concentration|"
    r"aux|other|unused|used|ppg|pleth|pulse|heart|hr|spo|sao|resp|respiration|breath|airflow|flow|"
    r"thorax|thor|chest|abdomen|abdo|abd|belt|snore|position|temp|temperature|gsr|eda"
)
# Places on the head that the 10-05 system has no name for.
_OTHER_PLACES = re.compile(
    r"cb[12z]|[ft]p?[12]|sp[12]|pg[12]|nz|[lr]pa|nose|[lr]_?(m|mast|mastoid|ear)|(m|mast)_?[lr]|"
    r"(left|right)[ _]?(mastoid|ear)|ref|vref|vertex( reference)?|[lr]e|o9|o10",
    re.IGNORECASE,
)


@cache
def electrode_names() -> dict[str, str]:
    """Return the 10-05 electrodes, and those on the ears, by their lower-case names."""
    names = [*mne.channels.make_standard_montage(TEMPLATE).ch_names, "A1", "A2", "M1", "M2"]
    return {name.lower(): name for name in names} | _RENAMED


def _electrode(text: str) -> str | None:
    """Spell an electrode, or both ends of a bipolar pair."""
    ends = [electrode_names().get(end.strip(" .").lower()) for end in text.split("-")]
    return "-".join(map(str, ends)) if all(ends) and len(ends) <= 2 else None


def standard_name(name: str) -> str:
    """Return the one spelling of a channel: ``EEG FP1-REF`` is ``Fp1``, and ``T3`` is ``T7``.

    A bipolar name keeps both its ends, and a name that is not recognised is only trimmed.
    """
    text = " ".join(unicodedata.normalize("NFC", str(name)).replace("\x00", " ").split())
    if serial := _CTF_SERIAL.fullmatch(text):
        return serial[1]
    short = _COMMON_REFERENCE.sub("", text.rstrip(". ")) or text
    if numbered := _NUMBERED.fullmatch(short):
        return numbered[1].upper() + numbered[2]
    prefix = _TYPE_PREFIX.match(short)
    if prefix and prefix[1].lower() == "eeg":
        return _electrode(short[prefix.end() :]) or standard_name(short[prefix.end() :])
    if prefix and type_from_name(rest := short[prefix.end() :]) in ("eog", "ecg", "emg"):
        return rest.upper()
    if re.fullmatch(r"\w?(eog|e[ck]g|emg)\w?", short, re.IGNORECASE):
        return short.upper()
    return _electrode(short) or short


def type_from_name(name: str) -> str | None:
    """Return the type of a channel whose name shows that it is not brain signal."""
    matches = (kind for kind, form in _TYPES.items() if re.fullmatch(form, name, re.IGNORECASE))
    return next(matches, None)


def other_by_name(name: str) -> bool:
    """Tell a counter, a sensor, a label or the like by any word of its name: ``CQ_AF3``."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    joined = [*words, "".join(words), re.sub("[XYZ]$", "", "".join(words))]
    return any(_OTHER_WORDS.fullmatch(word.lower()) for word in joined)


def is_electrode(name: str) -> bool:
    """Tell a place on the head, or a pair of them, also after ``RAW_`` or before a reference."""
    place = re.split(r"[-:/ ]", re.sub(r"(?i)^raw[-_. ]", "", name))[0]
    return place.lower() in electrode_names() or bool(_OTHER_PLACES.fullmatch(place))


def meg_type_from_name(name: str) -> str | None:
    """Return the MNE type of a Neuromag, CTF, KIT or 4D sensor, for files without sensor data."""
    if re.fullmatch(r"MEG\d{3}[23]", name):
        return "grad"
    return "mag" if re.fullmatch(r"MEG\d{3}1?|M[LRZ][CFOPT]\d\d|AG\d{3}", name) else None
