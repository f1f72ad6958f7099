"""A proto worker that writes its text in capitals. A real tool would use generated protobuf classes."""

import io
import sys
from pathlib import Path
from typing import BinaryIO

ARGUMENTS_TAG, OUTPUT_TAG, LENGTH_DELIMITED = 0x0A, 0x12, 2


def read_varint(stream: BinaryIO) -> int | None:
    value = shift = 0
    while byte := stream.read(1):
        value |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return value
        shift += 7
    return None


def read_arguments(request: BinaryIO) -> list[str]:
    arguments = []
    while tag := read_varint(request):
        value = read_varint(request)
        payload = request.read(value) if tag & 7 == LENGTH_DELIMITED else b""
        if tag == ARGUMENTS_TAG:
            arguments.append(payload.decode())
    return arguments


def shout(output: str, text: str) -> None:
    Path(output).write_text(text.upper() + "\n")


def serve() -> None:
    served = 0
    while (length := read_varint(sys.stdin.buffer)) is not None:
        shout(*read_arguments(io.BytesIO(sys.stdin.buffer.read(length))))
        served += 1
        # Short enough for each length to fit in one byte.
        note = f"request {served} of this process\n".encode()
        sys.stdout.buffer.write(bytes([len(note) + 2, OUTPUT_TAG, len(note)]) + note)
        sys.stdout.buffer.flush()


if "--persistent_worker" in sys.argv:
    serve()
else:
    shout(*Path(sys.argv[1].removeprefix("@")).read_text().splitlines())
