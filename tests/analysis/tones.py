import numpy as np


def switching_tone(sfreq=250, before=10, after=25, tmin=-1.5, tmax=3.0, until=np.inf):
    """A sine of `before` Hz that is `after` Hz from time 0 to `until`."""
    t = np.arange(round(tmin * sfreq), round(tmax * sfreq)) / sfreq
    return np.sin(2 * np.pi * np.where((t >= 0) & (t < until), after, before) * t)


def session(alert, sfreq=250, spacing=3.0, seed=0, channels=5):
    """Noisy alpha in volts that turns to beta for a second at each alert stimulus; and onsets."""
    rng = np.random.default_rng(seed)
    onsets = 2 + spacing * np.arange(len(alert)) + rng.uniform(0, 0.5, len(alert))
    t = np.arange(round((onsets[-1] + 2) * sfreq)) / sfreq
    since = t[:, None] - onsets[np.asarray(alert, dtype=bool)]
    beta = ((since >= 0) & (since < 1)).any(axis=1)
    tone = np.sin(2 * np.pi * np.where(beta, 25, 10) * t)
    return 1e-5 * (tone + 0.3 * rng.normal(size=(channels, len(t)))), onsets
