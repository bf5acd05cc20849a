"""A peer written from docs/reference/protocol.md alone, with another msgpack library and none of the project's code."""

import struct

import msgpack
import zmq


def floats(data):
    return list(struct.unpack(f"<{len(data) // 8}d", data))


def matrix(values):
    return struct.pack(f"<{len(values)}d", *values)


class ForeignAgent:
    def __init__(self, address, name, **socket_options):
        self.name = name
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        for option, value in ({"linger": 0, "rcvtimeo": 60_000} | socket_options).items():
            setattr(self.socket, option, value)
        self.socket.connect(address)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, kind, **fields):
        self.socket.send(msgpack.packb({"type": kind, **fields}))

    def expect(self, *kinds):
        while (message := msgpack.unpackb(self.socket.recv()))["type"] not in kinds:
            pass
        return message

    def join(self):
        self.send("hello", version=1, names=[self.name], horizon=None)
        self.send("hello", version=1, names=[self.name], horizon=self.expect("welcome")["horizon"])

    def serve_as_solar(self, output):
        """A plant in a grid without reserve. Returns every message that it answered, the final one last."""
        messages = []
        while (message := self.expect("turn", "final"))["type"] == "turn":
            messages.append(message)
            power = [min(max(wanted, 0), most) for wanted, most in zip(floats(message["targets"]), output, strict=True)]
            self.send("plan", number=message["number"], sent=message["sent"], plans=matrix(power), shared_costs=[0.0])
        self.send("ack", number=message["number"])
        self.expect("goodbye")
        return [*messages, message]

    def serve_as_gen3(self, before_answering=lambda turn: None, confirm=True):
        """The paper's third generator, whose ramps never bind. Returns the final message."""
        while (message := self.expect("turn", "final"))["type"] == "turn":
            before_answering(message)
            (rho,), target = message["rho"], floats(message["targets"])
            power = [min(max((rho * value - 50) / (rho + 0.008), 10), 85) for value in target[:8]]
            reserve = [min(max(wanted, 0), 85 - given) for wanted, given in zip(target[8:], power, strict=True)]
            self.send(
                "plan",
                number=message["number"],
                sent=message["sent"],
                plans=matrix(power + reserve),
                shared_costs=[None],
            )
        if confirm:
            self.send("ack", number=message["number"])
            self.expect("goodbye")
        return message
