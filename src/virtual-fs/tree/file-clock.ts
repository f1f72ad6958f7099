import { fstatSync } from "node:fs";
import { checked, native } from "../../base/os/libc.js";

const createInMemory = native("int memfd_create(const char*, unsigned int)");
const setTimes = native("int futimens(int, void*)");
const CLOSE_ON_EXEC = 1;

export const NANOS_PER_SECOND = 1_000_000_000n;

let probe: number | undefined;

/**
 * The time that the kernel would give a file now. It lags the system's clock by up to a tick, so with any other
 * clock a file made here could seem newer than one made later in /tmp.
 */
export function fileTimeNs(): bigint {
  probe ??= checked(createInMemory("hearth-clock", CLOSE_ON_EXEC), "memfd_create");
  setTimes(probe, null);
  return fstatSync(probe, { bigint: true }).ctimeNs;
}

export function nanosOf(millis: number): bigint {
  const whole = Math.floor(millis);
  return BigInt(whole) * 1_000_000n + BigInt(Math.floor((millis - whole) * 1e6));
}

export function millisOfNanos(nanos: bigint): number {
  return Number(nanos / 1_000_000n) + Number(nanos % 1_000_000n) / 1e6;
}
