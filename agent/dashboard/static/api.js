// Signing in, and asking the agent.

import { code, memory, remember } from "./memory.js";

const PATIENCE = 15_000;
const openKey = document.querySelector("meta[name=open-key]").content;
let openKeyWorked = false;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasKey = () => Boolean(memory.key || openKey);

/** Trades the code in the page's address, if there is one, for a key. */
export async function signIn() {
  remember();
  if (code) remember(await send("POST", "sign-in", code));
}

export async function signOut() {
  await ask("sign-out").catch(() => {});
  remember({ key: null });
  location.reload();
}

export const ask = (path, question = {}, options = {}) =>
  send("POST", path, JSON.stringify(question), options);
export const get = (path) => send("GET", path);

async function send(method, path, body, { signal = AbortSignal.timeout(PATIENCE) } = {}) {
  const key = memory.key || openKey;
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const response = await fetch(`dashboard/api/${path}`, {
    method,
    body,
    headers,
    signal,
    credentials: "omit",
  });
  const answer = response.status === 204 ? null : await response.json();
  if (response.ok) {
    openKeyWorked ||= key === openKey;
    return answer;
  }
  if (response.status === 401) {
    remember({ key: null });
    // Under --no-auth, an agent that has restarted puts its new key in the page.
    if (openKey && (openKeyWorked || key !== openKey)) location.reload();
  }
  throw new Refusal(response.status, answer.message);
}

export const complaint = (error) => (error instanceof Refusal ? error.message : "The agent did not answer.");
