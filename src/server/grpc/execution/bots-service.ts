import { parseInstanceName } from "../../../reapi/resource-name.js";
import { Methods } from "../../../reapi/wire/methods.js";
import type { BotSessions } from "../../../scheduler/executors/bot-sessions.js";
import type { Router } from "../router.js";

export function serveBots(router: Router, sessions: BotSessions): void {
  router.unary(Methods.createBotSession, async ({ parent, botSession }, call) =>
    sessions.create(parseInstanceName(parent), botSession ?? {}, call),
  );
  router.unary(Methods.updateBotSession, ({ name, botSession }, call) => sessions.update(name, botSession ?? {}, call));
}
