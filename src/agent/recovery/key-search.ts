import { secretsEqual } from '../../common/bytes.js';
import type { KeyAgreement } from '../../common/crypto/ec.js';
import { explain, hasCode, KbmError } from '../../common/errors.js';
import { parseEbox } from '../../ebox/ebox.js';
import type { Volume } from '../../volume/volume.js';
import type { KeptSecrets } from '../boot/recovered.js';
import { beginOpening, mountAll } from '../boot/unlock.js';
import type { NodeContext } from '../context.js';
import { cardsNamedBy } from '../enrolment/registration.js';
import { digestOf, eboxesOf, nameDamage, VolumeKeys, type WorkingKey } from '../keys/volume-keys.js';
import type { Inspected, VolumeFailure } from '../rotation/sync.js';
import type { Recovered } from './replace.js';
import { type Secrets, ShareCollector } from './shares.js';

export interface SearchOptions {
  /** Holders' keys that are at hand without asking anybody. */
  keys: KeyAgreement[];
  /** Asks the holders. Returns once the collector has its secrets, and throws if the operator gives up. */
  gather(collector: ShareCollector, volumes: Volume[]): Promise<void>;
  /** Only test the keys, and do not map or mount. */
  noOpen?: boolean | undefined;
  /** Open the volumes so that nothing is written to them, and leave cards and the server alone. */
  readOnly?: boolean | undefined;
  /** Ask the holders of the staged ebox first. */
  staged?: boolean | undefined;
}

/** What a search may use before it asks the holders. */
export interface Shortcuts {
  /** What they gave earlier in this boot. */
  kept: KeptSecrets[];
  mayUseCard: boolean;
}

/** Finds the key of each volume, asking the holders once for each ebox that it takes. */
export class KeySearch {
  readonly recovered: Recovered[] = [];
  readonly tokens: Buffer[] = [];
  readonly failures: VolumeFailure[] = [];
  /** What the holders gave in this search. */
  readonly gathered: { ebox: Buffer; secrets: Secrets }[] = [];
  readonly #collectors = new Map<string, ShareCollector>();

  constructor(
    private readonly context: NodeContext,
    private readonly options: SearchOptions,
    private pending: Inspected[],
  ) {}

  async run({ kept, mayUseCard }: Shortcuts): Promise<void> {
    await this.#useKept(kept);
    // Volumes sealed to different cards, or keys that are still kept, mean that a replacement may have been cut short.
    if (mayUseCard && (kept.length > 0 || new Set(this.pending.flatMap(cardsNamedBy)).size > 1))
      await this.#useNewCard();
    for (let next = this.pending[0]; next; next = this.pending[0]) {
      const { volume } = next;
      await this.#recoverOne(next).catch((error: unknown) => {
        // An operator who gives up is not asked again for the next volume.
        const lost = hasCode(error, 'RecoveryAbandoned')
          ? this.pending
          : this.pending.filter((each) => each.volume === volume);
        this.failures.push(...lost.map((each) => ({ volume: each.volume, error })));
        this.pending = this.pending.filter((each) => !lost.includes(each));
      });
    }
    // Another machine's mount points would cover this one's folders.
    if (!this.options.noOpen && !this.options.readOnly) await this.#mount();
  }

  async #mount(): Promise<void> {
    const opened = this.recovered
      .map(({ volume }) => volume)
      .filter((volume) => !this.failures.some((each) => each.volume === volume));
    const unmounted = await mountAll(opened);
    for (const volume of opened.filter(({ name }) => unmounted.has(name)))
      this.failures.push({ volume, error: unmounted.get(volume.name) });
  }

  async #useKept(kept: KeptSecrets[]): Promise<void> {
    const eboxes = this.pending.flatMap(({ state }) => eboxesOf(state));
    for (const secrets of kept) {
      const ebox = eboxes.find((each) => digestOf(each) === secrets.digest);
      if (ebox) await this.#apply(ebox, secrets);
    }
  }

  /** The volumes that a replacement has reached need no holders. */
  async #useNewCard(): Promise<void> {
    const volumeKeys = new VolumeKeys(this.context);
    for (const each of this.pending) {
      const working = await volumeKeys.keyOf(each.volume, each.state).catch(() => undefined);
      if (working) await this.#found(each, working);
    }
  }

  async #collectorFor(ebox: Buffer): Promise<ShareCollector> {
    const name = ebox.toString('base64');
    const known = this.#collectors.get(name);
    if (known) return known;
    const collector = new ShareCollector(parseEbox(ebox), this.context.random);
    if (collector.sets.length === 0)
      throw new KbmError('NoHolders', 'its ebox is sealed to a card and to no holders');
    for (const key of this.options.keys) await collector.addKey(key);
    this.#collectors.set(name, collector);
    return collector;
  }

  async #recoverOne(wanted: Inspected): Promise<void> {
    const { volume, state } = wanted;
    const eboxes =
      this.options.staged && state.staged
        ? [state.staged, ...eboxesOf({ ...state, staged: undefined })]
        : eboxesOf(state);
    const candidates: { ebox: Buffer; collector: ShareCollector }[] = [];
    let failure: Error | undefined;
    for (const ebox of eboxes) {
      await this.#collectorFor(ebox).then(
        (collector) => candidates.push({ ebox, collector }),
        (error: unknown) => (failure ??= nameDamage(error, volume)),
      );
    }
    // Whatever the key files open is tried before anybody is asked.
    candidates.sort((a, b) => Number(!a.collector.secrets) - Number(!b.collector.secrets));
    for (const { ebox, collector } of candidates) {
      const sharing = this.pending.filter((each) => holds(each, ebox)).map((each) => each.volume);
      if (!collector.secrets) await this.options.gather(collector, sharing);
      for (const { name } of collector.holders.filter(({ status }) => status === 'bad')) {
        this.context.progress(`The share of ${name} is bad, and was left out`);
      }
      if (collector.secrets) {
        this.gathered.push({ ebox, secrets: collector.secrets });
        await this.#apply(ebox, collector.secrets);
      }
      if (!this.pending.includes(wanted)) return;
      this.context.progress(`That ebox's key does not open ${volume.name}`);
    }
    throw failure ?? new KbmError('WrongKey', `no ebox of ${volume.name} holds a key that opens it`);
  }

  async #apply(ebox: Buffer, { key, recoveryToken }: Secrets): Promise<void> {
    if (recoveryToken && !this.tokens.some((token) => secretsEqual(token, recoveryToken)))
      this.tokens.push(recoveryToken);
    for (const each of this.pending) {
      // The key is tried where the ebox differs too, which rescues a volume whose own copy is damaged. A file would take any key.
      if (!holds(each, ebox) && !each.volume.canChangeKey) continue;
      if (await each.volume.accepts(key)) await this.#found(each, { key, ebox });
    }
  }

  async #found(each: Inspected, working: WorkingKey): Promise<void> {
    const { volume } = each;
    this.pending = this.pending.filter((other) => other !== each);
    this.recovered.push({ ...each, working });
    try {
      if (!this.options.noOpen) await beginOpening(volume, working.key, this.options.readOnly);
      this.context.progress(
        this.options.noOpen ? `Recovered the key of ${volume.name}` : `Opened ${volume.name}`,
      );
    } catch (error) {
      // A rescue system may have no device-mapper, and can still do the rest.
      if (hasCode(error, 'NoDeviceMapper'))
        this.context.progress(`Recovered the key of ${volume.name}, but ${explain(error)}`);
      else this.failures.push({ volume, error });
    }
  }
}

const holds = ({ state }: Inspected, ebox: Buffer) => eboxesOf(state).some((each) => each.equals(ebox));
