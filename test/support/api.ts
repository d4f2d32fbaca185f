// A bare HTTP client for testing the server, which shares no transport code with the real one.
import { randomBytes, randomUUID } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { EcPrivateKey } from '../../src/common/crypto/ec.js';
import { formatSshKey } from '../../src/common/crypto/ssh-key.js';
import { armor } from '../../src/ebox/armor.js';
import { encodeTemplate } from '../../src/ebox/template.js';
import { hmacSigner, keySigner, signRequest } from '../../src/protocol/signature.js';
import { seededRandom } from './random.js';

export const softwareKey = () => EcPrivateKey.generate('nistp256').toKeyObject();

// The server only stores these two, so all cards can share them.
const OTHER_KEYS = { '9a': softwareKey(), '9d': softwareKey() };

/** Keys in memory that stand for a card. `body` registers it, and `signer` is its 9e key. */
export function softwareCard({ key = softwareKey(), ...fields } = {}) {
  const keys = { ...OTHER_KEYS, '9e': key };
  const body = {
    guid: randomBytes(16).toString('hex').toUpperCase(),
    cn_uuid: randomUUID(),
    // With a letter that no hex or number has, so that a search for it finds nothing by chance.
    pin: `p${randomBytes(6).toString('base64url').slice(0, 7)}`,
    pubkeys: Object.fromEntries(Object.entries(keys).map(([slot, each]) => [slot, formatSshKey(each)])),
    ...fields,
  };
  return { ...body, path: `/pivtokens/${body.guid}`, body, keys, signer: keySigner(key) };
}

/** Signs with a token from a reply. */
export const tokenSigner = ({ pivtoken, token }) => hmacSigner(pivtoken, Buffer.from(token, 'base64'));

/** A 2-of-3 template as pivy writes it. One seed always gives the same. */
export function templateText(seed = 1) {
  const random = seededRandom(`template ${seed}`);
  const parts = [1, 2, 3].map((number) => ({
    name: `holder-${number}`,
    guid: random(16).toString('hex').toUpperCase(),
    slot: 0x9d,
    key: EcPrivateKey.generate('nistp256', random).publicKey,
  }));
  return armor(encodeTemplate({ configs: [{ type: 'recovery', required: 2, parts }] }));
}

/** Headers as Triton's clients sign them: over the date alone. */
export async function signDateOnly(signer, now, date = new Date(now).toUTCString()) {
  const signature = (await signer.sign(Buffer.from(`date: ${date}`))).toString('base64');
  const authorization = `Signature keyId="${signer.keyId}",algorithm="${signer.algorithm}",headers="date",signature="${signature}"`;
  return { date, authorization };
}

function exchange(url, options, payload) {
  return new Promise((resolve, reject) => {
    const request = (url.startsWith('https:') ? https : http).request(url, options, (response) => {
      const chunks = [];
      response.on('error', reject).on('data', (chunk) => chunks.push(chunk));
      response.on('end', () => {
        const text = Buffer.concat(chunks).toString();
        const isJson = text && response.headers['content-type'] === 'application/json';
        const { statusCode: status, headers } = response;
        resolve({ status, headers, text, body: isJson ? JSON.parse(text) : undefined });
      });
    });
    request.on('error', reject).end(payload);
  });
}

/** Requests to one server. `as` is a signer, and a `body` that is not a string is sent as JSON. */
export function apiAt({ url, ca, clock, operator }) {
  async function request(method, path, { as, body, code, dateOnly = false, headers = {}, ...options } = {}) {
    const payload = typeof body === 'string' || body === undefined ? body : JSON.stringify(body);
    const now = clock.now();
    const signed = !as
      ? {}
      : dateOnly
        ? await signDateOnly(as, now)
        : await signRequest(as, { method, target: path, body: payload, code, now, random: randomBytes });
    const content =
      payload === undefined
        ? {}
        : { 'content-type': 'application/json', 'content-length': Buffer.byteLength(payload) };
    const all = { ...content, ...signed, ...headers };
    return exchange(url, { method, path, ca, headers: all, ...options }, payload);
  }

  /** The body of a request that must succeed. */
  async function ok(method, path, options) {
    const reply = await request(method, path, options);
    if (reply.status >= 300) throw new Error(`${method} ${path} gave ${reply.status}: ${reply.text}`);
    return reply.body;
  }

  return {
    request,
    ok,
    asOperator: (method, path, body) => request(method, path, { as: operator, body }),
    addConfiguration: (template = templateText()) =>
      ok('POST', '/recovery_configs', { as: operator, body: { template } }),
    /** Returns the card with its first recovery token as `token`. */
    async register(card = softwareCard()) {
      const reply = await ok('POST', '/pivtokens', { as: card.signer, body: card.body });
      return { ...card, token: reply.recovery_tokens[0] };
    },
    /** The value of a metric that has no labels. */
    metric: async (name) =>
      Number(new RegExp(`^${name} (.*)$`, 'm').exec((await request('GET', '/metrics')).text)?.[1]),
    audit: (query = '') => ok('GET', `/audit?${query}`, { as: operator }),
  };
}
