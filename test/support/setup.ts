import fc from 'fast-check';
import { afterAll } from 'vitest';
import { cleanUp } from './cleanup.js';

afterAll(cleanUp);

fc.configureGlobal({ seed: Number(process.env.KBM_TEST_SEED ?? 20261220) });

// Nothing in the caller's environment may point a test at a real server, card or agent.
for (const name of Object.keys(process.env)) {
  if (/^(KBMAPI_|KBM_(?!TEST_|INTEROP_DATA)|SSH_AUTH_SOCK$|NOTIFY_SOCKET$)/.test(name))
    delete process.env[name];
}
process.env.PCSCLITE_CSOCK_NAME = '/nonexistent/pcscd.comm';
