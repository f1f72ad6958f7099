import { invalidArgument, quote } from "../../base/errors.js";
import type { Job } from "../../jobs/job.js";
import { type Platform, propertyValue, WorkerProperty } from "../../reapi/platform.js";

/** Buck2 sets this in every action, to another value each time. */
export const BUCK_SCRATCH_VARIABLE = "BUCK_SCRATCH_PATH";

const OPT_INS = [WorkerProperty.supported, WorkerProperty.enabled, WorkerProperty.multiplexWithoutSandbox];

/** Bazel and Buck2 send a key; `exec_properties` can opt in by hand, or out again. */
export function asksForWorker(platform: Platform): boolean {
  const choices = OPT_INS.map((name) => booleanProperty(platform, name));
  const [supported, enabled] = choices;
  if (supported === false || enabled === false) return false;
  return choices.includes(true) || Boolean(propertyValue(platform, WorkerProperty.clientKey));
}

export function isFromBuck2(job: Job): boolean {
  return job.command.environment.has(BUCK_SCRATCH_VARIABLE);
}

/** Buck2 spells a boolean as Python does. */
export function booleanProperty(platform: Platform, name: string): boolean | undefined {
  const value = propertyValue(platform, name);
  if (!value) return undefined;
  if (/^(1|true)$/i.test(value)) return true;
  if (/^(0|false)$/i.test(value)) return false;
  throw badProperty(name, value, "1, 0, true or false");
}

export function badProperty(name: string, value: string, expected: string): Error {
  return invalidArgument(`platform property ${name} is ${quote(value)}, but must be ${expected}`);
}
