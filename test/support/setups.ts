/** Each way of running an action, all of which must give the same results. */
export const EXECUTOR_SETUPS = [{ sandbox: "none", buildDir: "naive" }];
