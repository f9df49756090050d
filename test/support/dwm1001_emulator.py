"""A DWM1001 tag on a pseudo-terminal, following the UART shell of its API guide."""

import os
import select
import threading
import time
import tty

BANNER = (b"\r\nDWM1001 TWR Real Time Location System\r\n\r\n"
          b"Copyright :  2016-2019 LEAPS and Decawave\r\nHelp      :  ? or help\r\n\r\n")
TLV_ERROR = b"\x40\x01\x01"
RANGES = [("1151", 4.12), ("022E", 3.07), ("5E10", 2.66)]


def lec(ranges, position=True):
    groups = [f",AN{slot},{name},0.00,-6.00,1.50,{value:.2f}"
              for slot, (name, value) in enumerate(ranges)]
    return f"DIST,{len(ranges)}{''.join(groups)}{',POS,2.91,2.40,0.85,61' * position}".encode()


def les(ranges, position=True):
    groups = [f"{name}[0.00,-6.00,1.50]={value:.2f} " for name, value in ranges]
    return ("".join(groups) + "le_us=2441 est[2.91,2.40,0.85,61]" * position).encode()


class EmulatedTag:
    """`path` is a interval to the terminal, which comes and goes as a USB device's does."""

    def __init__(self, path, *, streams=(), asleep=False, prompt=b"dwm> "):
        self.path, self.prompt, self.asleep = path, prompt, asleep
        self.in_range = True
        self.received = b""
        self.plug(streams)

    def plug(self, streams=()):
        self.reboot()
        self._streams, self._in_shell = set(streams), bool(streams)
        self._last_command = streams[-1] if streams else b""
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.path.symlink_to(os.ttyname(self._slave))
        self._plugged = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._thread.join()
            self.path.unlink()
            os.close(self._master)
            os.close(self._slave)

    def reboot(self):
        self._streams, self._in_shell = set(), False
        self._typed, self._last_command, self._last_enter = b"", b"", -1.0

    def send(self, data):
        try:
            os.write(self._master, data)
        except BlockingIOError:
            return  # nobody is reading, and a UART does not wait

    def _run(self):
        formats = {b"lec": lec(RANGES), b"les": les(RANGES), b"lep": b"POS,2.91,2.40,0.85,61"}
        while self._plugged:
            if select.select([self._master], [], [], 0.02)[0]:
                for byte in os.read(self._master, 100):
                    self._key(bytes([byte]))
            elif self.in_range:
                self.send(b"".join(formats[name] + b"\r\n" for name in sorted(self._streams)))

    def _key(self, key):
        self.received += key
        if self.asleep:
            self.asleep = False
        elif not self._in_shell:
            now = time.monotonic()
            self._in_shell = key == b"\r" and now - self._last_enter < 1
            self._last_enter = now if key == b"\r" else -1.0
            self.send(BANNER + self.prompt if self._in_shell else TLV_ERROR)
        elif key != b"\r":
            self._typed += key
            self.send(key)
        else:
            self._execute(self._typed.strip() or self._last_command)

    def _execute(self, command):
        self._typed, self._last_command = b"", command
        if command == b"reset":
            self.send(b"\r\n")
            self.reboot()
            return
        if command in (b"lec", b"les", b"lep"):
            self._streams ^= {command}
        self.send(b"\r\n" + self.prompt)
