"""Decoders, their settings, and the Lightning training behind them."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.training.classical import LDADecoder as LDADecoder
    from bistable_dl.training.classical import RiemannDecoder as RiemannDecoder
    from bistable_dl.training.classical import XdawnDecoder as XdawnDecoder
    from bistable_dl.training.convnets import BraindecodeDecoder as BraindecodeDecoder
    from bistable_dl.training.convnets import DeepConvNetDecoder as DeepConvNetDecoder
    from bistable_dl.training.convnets import EEGNetDecoder as EEGNetDecoder
    from bistable_dl.training.convnets import FastEEGNetDecoder as FastEEGNetDecoder
    from bistable_dl.training.convnets import ShallowConvNetDecoder as ShallowConvNetDecoder
    from bistable_dl.training.decoder import Decoder as Decoder
    from bistable_dl.training.decoder import FitContext as FitContext
    from bistable_dl.training.decoder import FittedDecoder as FittedDecoder
    from bistable_dl.training.estimator import DecoderClassifier as DecoderClassifier
    from bistable_dl.training.loop import fit_network as fit_network
    from bistable_dl.training.perceptrons import RMSDecoder as RMSDecoder
    from bistable_dl.training.perceptrons import TimedDecoder as TimedDecoder
    from bistable_dl.training.presets import make_decoder as make_decoder
    from bistable_dl.training.saved import load_decoder as load_decoder
    from bistable_dl.training.saved import save_decoder as save_decoder
    from bistable_dl.training.saved_decoder import SavedDecoder as SavedDecoder
    from bistable_dl.training.settings import LM as LM
    from bistable_dl.training.settings import SCG as SCG
    from bistable_dl.training.settings import AdamW as AdamW
    from bistable_dl.training.settings import TrainerSettings as TrainerSettings
    from bistable_dl.training.wavelet import WaveletANN as WaveletANN
    from bistable_dl.training.wavelet import WaveletSVM as WaveletSVM

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "classical": ["LDADecoder", "RiemannDecoder", "XdawnDecoder"],
        "convnets": [
            "BraindecodeDecoder",
            "DeepConvNetDecoder",
            "EEGNetDecoder",
            "FastEEGNetDecoder",
            "ShallowConvNetDecoder",
        ],
        "decoder": ["Decoder", "FitContext", "FittedDecoder"],
        "estimator": ["DecoderClassifier"],
        "loop": ["fit_network"],
        "perceptrons": ["RMSDecoder", "TimedDecoder"],
        "presets": ["make_decoder"],
        "saved": ["load_decoder", "save_decoder"],
        "saved_decoder": ["SavedDecoder"],
        "settings": ["LM", "SCG", "AdamW", "TrainerSettings"],
        "wavelet": ["WaveletANN", "WaveletSVM"],
    },
)
