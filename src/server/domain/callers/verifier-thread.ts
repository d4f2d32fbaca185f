// The other side of verifier.ts. Bytes travel as text, since a Buffer would be copied with the whole of its pool.
import { parentPort } from 'node:worker_threads';
import { BoundedCache } from '../../../common/bounded-cache.js';
import { parseSshKey } from '../../../common/crypto/ssh-key.js';
import { VERSION } from '../../../common/package.js';
import { verifySignature } from '../../../protocol/signature-verify.js';

/** OpenSSL takes about 7 kB for each. */
const CACHED_KEYS = 4000;
/** Enough to be worth a commit, which the main thread then makes while the next ones are checked. */
const ANSWERS_AT_ONCE = 8;

export type Question = [
  id: number,
  publicKey: string,
  algorithm: string | undefined,
  covered: string,
  text: string,
  signature: string,
];
export type Answer = [id: number, outcome: 'genuine' | 'repeatable' | 'forged' | 'failed', replayId?: string];

const keys = new BoundedCache(CACHED_KEYS, parseSshKey, { keepsOneIn: 16 });

function answer([id, publicKey, algorithm, covered, text, signature]: Question): Answer {
  const signed = {
    algorithm,
    covered: covered.split(' '),
    text: Buffer.from(text, 'latin1'),
    signature: Buffer.from(signature, 'latin1'),
  };
  try {
    const replay = verifySignature(signed, keys.get(publicKey));
    if (!replay) return [id, 'forged'];
    return [id, replay.repeatable ? 'repeatable' : 'genuine', replay.id.toString('hex')];
  } catch {
    return [id, 'failed'];
  }
}

parentPort?.on('message', (questions: Question[]) => {
  for (let start = 0; start < questions.length; start += ANSWERS_AT_ONCE)
    parentPort?.postMessage(questions.slice(start, start + ANSWERS_AT_ONCE).map(answer));
});
// Says that it is ready.
parentPort?.postMessage(VERSION);
