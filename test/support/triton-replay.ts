// Sends the requests that were recorded between Triton's clients and its server to ours, signed afresh.
import { createPrivateKey, createPublicKey, createHash, createHmac, sign } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { parseSignatureHeader } from '../../src/protocol/signature-header.js';
import { readSignature, verifySignature } from '../../src/protocol/signature-verify.js';
import { interopData } from './needs.js';
import { movableClock, startTestServer } from './server.js';

export const DEPLOYED_CLIENTS = ['kbmd-plugin', 'node-client', 'kbmctl', 'cn-agent'];

export const readRecording = () => JSON.parse(readFileSync(interopData('triton-exchanges.json'), 'utf8'));

function parseBody(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** What made a recorded signature: a private key, the recorded text of a token, or nothing that we know. */
function recordedSigner(head, keys, tokens) {
  let signed;
  try {
    signed = readSignature(head);
  } catch {
    return undefined;
  }
  const key = signed && keys.find((each) => verifySignature(signed, createPublicKey(each)));
  const token = signed && tokens.find((each) => verifySignature(signed, Buffer.from(each, 'base64')));
  return key || token ? { signed, key, token } : undefined;
}

/**
 * A server with the recording's operator key, on plain HTTP, that trusts this machine's unsigned calls.
 * `replay(id)` sends one exchange at its recorded time, with our tokens in place of the recorded ones, and returns
 * our reply with the original's as `recorded`. `replayAll(scenario)` returns such replies by id.
 */
export async function startTritonReplay({ settings = {}, ...options } = {}) {
  const { keys, exchanges } = readRecording();
  const privateKeys = Object.values(keys).map(({ privatePem }) => createPrivateKey(privatePem));
  const clock = movableClock();
  const setClock = ({ at }) => clock.advance(Date.parse(at) - clock.now());
  setClock(exchanges[0]);
  const server = await startTestServer({
    ...options,
    clock,
    operatorKey: createPrivateKey(keys.admin.privatePem),
    settings: { listen: 'http://127.0.0.1:0', trustedNetworks: '127.0.0.1', ...settings },
  });
  /** Recorded secrets and UUIDs of tokens, and ours. Add to it for a token that no reply shows. */
  const substitutes = new Map();
  const substitute = (text) =>
    [...substitutes].reduce((result, [from, to]) => result.replaceAll(from, to), text);

  function learnTokens(recorded, ours) {
    const [theirs, mine] = [recorded, ours].map((body) => body?.recovery_tokens?.[0] ?? body);
    if (!theirs?.token || !mine?.token || substitutes.has(theirs.uuid)) return;
    substitutes.set(theirs.token, mine.token).set(theirs.uuid, mine.uuid);
  }

  /** A signature that we cannot attribute, such as a malformed one, goes as it was recorded. */
  function signAfresh({ method, url }, headers) {
    const signer = recordedSigner({ method, target: url, headers }, privateKeys, [...substitutes.keys()]);
    if (!signer) return;
    const { signed, key, token } = signer;
    const hash = signed.algorithm.split('-')[1];
    const fresh = key
      ? sign(hash, signed.text, key)
      : createHmac(hash, Buffer.from(substitutes.get(token), 'base64'))
          .update(signed.text)
          .digest();
    const old = parseSignatureHeader(headers.authorization).signature.toString('base64');
    headers.authorization = headers.authorization.replace(old, fresh.toString('base64'));
  }

  async function replay(id) {
    const exchange = exchanges.find((each) => each.id === id);
    const { request, response } = exchange;
    setClock(exchange);
    const headers = Object.fromEntries(request.headers.map(([name, value]) => [name.toLowerCase(), value]));
    signAfresh(request, headers);
    const body = substitute(request.body) || undefined;
    delete headers['content-length'];
    if (headers['content-md5'])
      headers['content-md5'] = createHash('md5')
        .update(body ?? '')
        .digest('base64');
    const reply = await server.request(request.method, substitute(request.url), { headers, body });
    const recorded = response && { status: response.status, body: parseBody(response.body) };
    learnTokens(recorded?.body, reply.body);
    return { ...reply, recorded, sent: parseBody(body), exchange };
  }

  async function replayAll(scenario) {
    const replies = new Map();
    for (const { id } of exchanges.filter((each) => each.scenario === scenario))
      replies.set(id, await replay(id));
    return replies;
  }

  return { server, replay, replayAll, substitutes };
}
