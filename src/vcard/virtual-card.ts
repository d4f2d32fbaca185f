import { randomBytes } from 'node:crypto';
import type { Random } from '../common/bytes.js';
import { KbmError } from '../common/errors.js';
import { formatPem } from '../common/crypto/pem.js';
import { MANAGEMENT_CIPHERS, type ManagementAlgorithm } from '../piv/algorithms.js';
import { type BusyOptions, retryWhileBusy } from '../piv/busy.js';
import { FACTORY_MANAGEMENT_KEY } from '../piv/defaults.js';
import { cardRemoved, readerBusy } from '../piv/errors.js';
import { atLeast } from '../piv/firmware.js';
import type { CardSource, Transport } from '../piv/transport.js';
import type { TestCa } from './attestation.js';
import { type Chip, newSession } from './chip.js';
import { PoweredCard } from './framing.js';
import * as models from './model.js';
import * as states from './state.js';

export interface VirtualCardOptions extends Partial<models.Quirks> {
  firmware?: string | undefined;
  /** Random if left out. */
  serial?: number | undefined;
  /** The same bytes give the same serial, keys, certificates and signatures. */
  random?: Random | undefined;
  /** For the factory key's bytes, repeated or cut to fit. A reset returns to the model's own algorithm. */
  managementAlgorithm?: ManagementAlgorithm | undefined;
  /** Left out, the card gets a CA of its own, whose private key is thrown away. */
  ca?: TestCa | undefined;
}

function badOption(problem: string): KbmError {
  return new KbmError('BadVirtualCard', `cannot make a virtual card: ${problem}`);
}

function factoryState(options: Omit<VirtualCardOptions, 'random' | 'ca'>, random: Random): states.CardState {
  const { firmware = models.DEFAULT_PROFILE, serial, managementAlgorithm, ...asked } = options;
  const model = models.parseModel(firmware);
  const quirks = Object.entries<unknown>(asked).filter(([, value]) => value !== undefined);
  const unknown = quirks.find(([name, value]) => !states.isQuirk(value, name));
  if (unknown) throw badOption(`"${unknown[0]}" is not a quirk, or cannot have that value`);
  if (serial !== undefined && !states.serialSchema.safeParse(serial).success) {
    throw badOption(`the serial must be a whole number from 1 to ${states.MAX_SERIAL}`);
  }
  if (asked.pinComplexity && !atLeast(model.firmware, 5, 7))
    throw badOption('PIN complexity needs firmware 5.7');
  const algorithm = managementAlgorithm ?? models.factoryAlgorithm(model);
  if (!models.supportsManagement(model, algorithm)) {
    throw badOption(`firmware ${firmware} has no ${algorithm} management keys`);
  }
  const key = Buffer.alloc(MANAGEMENT_CIPHERS[algorithm].keySize, FACTORY_MANAGEMENT_KEY).toString('hex');
  return {
    format: states.STATE_FORMAT,
    version: states.STATE_VERSION,
    firmware: models.formatModel(model),
    serial: serial ?? 10_000_000 + (random(4).readUInt32BE() % 90_000_000),
    quirks: Object.fromEntries(quirks),
    ...states.factorySecrets(model),
    managementKey: { algorithm, key, touchPolicy: 'never' },
    keys: {},
    objects: {},
  };
}

/** A YubiKey in software, for tests and demonstrations. It protects nothing: its state is in the clear. */
export class VirtualCard {
  readonly #chip: Omit<Chip, 'session'>;
  #inUse = false;

  private constructor(state: states.CardState, random: Random) {
    const model = models.parseModel(state.firmware);
    this.#chip = { state, model, quirks: { ...models.defaultQuirks(model), ...state.quirks }, random };
  }

  /** A card as it leaves the factory. */
  static async create({
    random = randomBytes,
    ca,
    ...options
  }: VirtualCardOptions = {}): Promise<VirtualCard> {
    const card = new VirtualCard(factoryState(options, random), random);
    if (atLeast(card.#chip.model.firmware, 4, 3)) {
      const { createTestCa, installAttestation } = await import('./attestation.js');
      await installAttestation({ ...card.#chip, session: newSession() }, ca ?? (await createTestCa(random)));
    }
    return card;
  }

  /** A separate card with the state that `toJSON` gave. `source` names it in errors. */
  static fromJSON(
    state: unknown,
    { random = randomBytes, source = 'the state' }: { random?: Random | undefined; source?: string } = {},
  ): VirtualCard {
    return new VirtualCard(structuredClone(states.checkState(state, source)), random);
  }

  toJSON(): states.CardState {
    return structuredClone(this.#chip.state);
  }

  get serial(): number {
    return this.#chip.state.serial;
  }

  get atr(): Buffer {
    return models.answerToReset(this.#chip.model);
  }

  get readerName(): string {
    return `Virtual YubiKey ${this.serial}`;
  }

  /** Whether a connection is open. */
  get inUse(): boolean {
    return this.#inUse;
  }

  /** The certificate that this card's attestations chain to, as PEM. Undefined before firmware 4.3. */
  get attestationCa(): string | undefined {
    const { attestationCa } = this.#chip.state;
    return attestationCa && formatPem('CERTIFICATE', Buffer.from(attestationCa, 'hex'));
  }

  /** Throws ReaderBusy while another connection is open. */
  connect(): Transport {
    if (this.#inUse) throw readerBusy(this.readerName);
    this.#inUse = true;
    let powered: PoweredCard | undefined = new PoweredCard({ ...this.#chip, session: newSession() });
    return {
      transmit: (command) => powered?.answer(command) ?? Promise.reject(cardRemoved(this.readerName)),
      close: () => {
        if (powered) this.#inUse = false;
        powered = undefined;
        return Promise.resolve();
      },
    };
  }

  /** One reader with this card in it. */
  source(options: BusyOptions = {}): CardSource {
    const reader = { name: this.readerName, connect: () => retryWhileBusy(() => this.connect(), options) };
    return { readers: () => Promise.resolve([reader]) };
  }
}
