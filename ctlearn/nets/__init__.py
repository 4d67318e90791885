"""Plain networks, which know nothing of training or of scanners."""

from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.nets.red_cnn import REDCNN
from ctlearn.nets.registry import build, register_network
from ctlearn.nets.rfcan import RFCAN
from ctlearn.nets.unet import UNet
from ctlearn.nets.vsr_net import VSRNet

__all__ = ["REDCNN", "RFCAN", "PlainUNet", "UNet", "VSRNet", "build", "register_network"]
