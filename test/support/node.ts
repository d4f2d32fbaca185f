// A node and its key holders, in this process.
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { enroll } from '../../src/agent/enrolment/enroll.js';
import { recover } from '../../src/agent/recovery/recover.js';
import { fetchKey } from '../../src/agent/boot/unlock.js';
import { KbmapiClient } from '../../src/client/client.js';
import { systemClock } from '../../src/common/clock.js';
import { EcPrivateKey } from '../../src/common/crypto/ec.js';
import { KbmError } from '../../src/common/errors.js';
import { armor } from '../../src/ebox/armor.js';
import { openPart, parseEbox, recoverEbox } from '../../src/ebox/ebox.js';
import { encodeTemplate } from '../../src/ebox/template.js';
import { PivCard } from '../../src/piv/card.js';
import { createTestCa } from '../../src/vcard/attestation.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { until } from './processes.js';
import { seededRandom } from './random.js';
import { scratchFolder } from './scratch.js';
import { startTestServer } from './server.js';

/** Three holders, of whom two are needed. One name always gives the same. */
export function makeHolders(name = 'holder') {
  const random = seededRandom(name);
  const keys = [1, 2, 3].map(() => EcPrivateKey.generate('nistp256', random));
  const parts = keys.map(({ publicKey }, index) => {
    return {
      name: `${name}-${index + 1}`,
      guid: random(16).toString('hex').toUpperCase(),
      slot: 0x9d,
      key: publicKey,
    };
  });
  const template = { configs: [{ type: 'recovery', required: 2, parts }] };
  return {
    keys,
    template,
    text: armor(encodeTemplate(template)),
    /** Writes the private keys, and returns their paths. */
    keyFiles(folder = scratchFolder()) {
      return keys.map((key, index) => {
        const path = join(folder, `${parts[index].name}.pem`);
        writeFileSync(path, key.toKeyObject().export({ type: 'pkcs8', format: 'pem' }));
        return path;
      });
    },
    /** What two of them get from an ebox, or undefined if it is not sealed to them. */
    async open(bytes) {
      const ebox = parseEbox(bytes);
      const config = ebox.configs[0];
      if (!config.parts[0].key.point.equals(keys[0].publicKey.point)) return undefined;
      const shares = [
        [1, await openPart(config.parts[0], keys[0])],
        [3, await openPart(config.parts[2], keys[2])],
      ];
      return recoverEbox(ebox, 0, new Map(shares));
    },
  };
}

/** An in-process server whose active configuration is `holders`. */
export async function startServerWithHolders(options = {}) {
  const [server, holders] = [await startTestServer(options), makeHolders()];
  return { ...server, holders, configuration: await server.addConfiguration(holders.text) };
}

let sharedCa;

export async function newCard(options = {}) {
  return VirtualCard.create({ ca: await (sharedCa ??= createTestCa(randomBytes)), ...options });
}

/** Talks to a virtual card directly, as another program would. */
export async function withPiv(card, job) {
  const transport = card.connect();
  try {
    return await job(await PivCard.select(transport));
  } finally {
    await transport.close();
  }
}

export const fileVolume = () => resolveVolume(`file:${join(scratchFolder(), 'key.ebox')}`);

function memoryLock() {
  let last = Promise.resolve();
  return (job) => {
    const result = last.then(job);
    last = result.catch(() => {});
    return result;
  };
}

const nobodyAnswers = async () => {
  throw new KbmError('RecoveryAbandoned', 'no holder answers');
};

/** `cards` is what is plugged in, and may be changed. `apdus` lists every command sent to them. */
export async function testNode(server, { cards = undefined, uuid = randomUUID(), ...cardOptions } = {}) {
  const lock = memoryLock();
  const node = {
    uuid,
    cards: cards ?? [await newCard(cardOptions)],
    apdus: [],
    messages: [],
    client: new KbmapiClient({ urls: [server.url], ca: server.ca, clock: server.clock, retries: 0 }),

    /** As a new process would have it. */
    context: (overrides = {}) => ({
      cards: { readers },
      random: randomBytes,
      clock: systemClock,
      progress: (message) => node.messages.push(message),
      api: async () => node.client,
      nodeUuid: async () => node.uuid,
      lock,
      refusedPins: new Set(),
      ...overrides,
    }),

    /** Formats the volumes unless there is a `key`. */
    async enroll(volumes, { key = undefined, context = node.context(), ...options } = {}) {
      const usual = { format: !key, existingKey: async () => key, confirm: async () => {} };
      return (await enroll(context, volumes, { ...usual, ...options })).guid;
    },

    keyOf: (volume, overrides = {}) => fetchKey(node.context(overrides), volume),

    recover(volumes, keys, { context = node.context(), ...options } = {}) {
      return recover(context, volumes, {
        keys,
        noOpen: true,
        gather: nobodyAnswers,
        confirm: async () => {},
        ...options,
      });
    },
  };

  async function readers() {
    const all = await Promise.all(node.cards.map((card) => card.source().readers()));
    return all.flat().map((reader) => ({
      name: reader.name,
      async connect() {
        const transport = await reader.connect();
        return {
          ...transport,
          transmit: (command) => (node.apdus.push(command), transport.transmit(command)),
        };
      },
    }));
  }

  return node;
}

/** A client whose `method` is replaced. The replacement gets the real method first. */
export function intercept(client, method, replacement) {
  return new Proxy(client, {
    get(target, name) {
      const real = typeof target[name] === 'function' ? target[name].bind(target) : target[name];
      return name === method ? (...args) => replacement(real, ...args) : real;
    },
  });
}

/** Has the server stage and then activate new holders, running `round` after each step as kbmd would. */
export async function rotate(server, holders, round) {
  const { uuid } = await server.addConfiguration(holders.text);
  for (const [action, state] of [
    ['stage', 'staged'],
    ['activate', 'active'],
  ]) {
    await server.ok('PUT', `/recovery_configs/${uuid}`, { as: server.operator, body: { action } });
    await until(async () => {
      await round(action);
      return (await server.ok('GET', `/recovery_configs/${uuid}`)).state === state;
    }, `the configuration to be ${state}`);
  }
  return uuid;
}
