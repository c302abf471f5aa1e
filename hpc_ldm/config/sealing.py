"""Settings files that hpc-ldm writes end in a checksum, which tells whether the user has edited them since."""

import zlib

from hpc_ldm.config.loading import to_toml
from hpc_ldm.config.schema import Config

_SEAL = b"\n# hpc-ldm wrote this file, and leaves it alone once it is edited. Checksum: "


def sealed_toml(config: Config) -> bytes:
    return _sealed(to_toml(config).encode())


def is_unedited(text: bytes) -> bool:
    return text == _sealed(text.partition(_SEAL)[0])


def _sealed(text: bytes) -> bytes:
    return b"%s%s%08x\n" % (text, _SEAL, zlib.crc32(text))
