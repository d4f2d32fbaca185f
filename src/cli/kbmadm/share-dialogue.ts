// What an operator sees and types while the holders' shares come in.
import { hostname } from 'node:os';
import { findHolderKeys, type HolderContext } from '../../agent/recovery/holder.js';
import { PasteScanner, type Pasted } from '../../agent/recovery/paste.js';
import type { Holder, ShareCollector } from '../../agent/recovery/shares.js';
import type { KeyAgreement } from '../../common/crypto/ec.js';
import { explain, hasCode, KbmError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import { armor } from '../../ebox/armor.js';
import type { Volume } from '../../volume/volume.js';
import { printTable, tell } from '../shared/output.js';
import { readHolderKey } from './holder-keys.js';
import type { InputLines } from './input-lines.js';
import type { ShowCode } from './verification.js';

/** More than this would scroll the list of holders away, so they are printed on request. */
const MAX_CHALLENGES_AT_ONCE = 7;

const HELP = [
  ['(paste)', "a holder's response"],
  ['card', "use the holders' cards that are plugged in here"],
  ['key FILE', "use a holder's key file"],
  ['NUMBER', "print that holder's challenge"],
  ['list', 'show who has answered'],
  ['quit', 'give up; the challenges stop working'],
];

export interface DialogueSetting {
  input: InputLines;
  /** Where challenges are printed. */
  challenges: NodeJS.WritableStream;
  showCode: ShowCode;
  /** With no selector, the cards in this machine's readers. */
  holderContext(selector: string | undefined): Promise<HolderContext>;
  /** Cards to try before anybody is asked. */
  holderCards: (string | undefined)[];
}

export class ShareDialogue {
  readonly #scanner = new PasteScanner();

  constructor(
    private readonly setting: DialogueSetting,
    private readonly collector: ShareCollector,
    private readonly volumes: Volume[],
  ) {}

  async run(): Promise<void> {
    tell(`To open ${this.#volumeNames()}:`);
    this.#showHolders();
    for (const selector of this.setting.holderCards)
      await this.#attempt(() => this.#useCards(selector, { quietly: !selector }));
    if (this.#isDone()) return;
    if (this.#waiting().length <= MAX_CHALLENGES_AT_ONCE)
      for (const holder of this.#waiting()) this.#showChallenge(holder);
    tell();
    tell(
      "Send each holder their challenge for 'kbmadm respond', and tell them its code by another route. Then:",
    );
    this.#showHelp();
    while (!this.#isDone()) {
      const line = await this.setting.input.next();
      if (line === undefined || /^\s*(q|quit|exit)\s*$/i.test(line)) throw this.#abandoned();
      await this.#attempt(() => this.#handle(line));
    }
    await this.setting.input.skipRestOfPaste();
  }

  #isDone = () => this.collector.secrets !== undefined;
  #waiting = () => this.collector.holders.filter(({ status }) => status === 'waiting');

  #volumeNames(): string {
    const [first, ...others] = this.volumes.map(({ name }) => name);
    return others.length > 2 ? `${first ?? ''} and ${others.length} more` : [first, ...others].join(', ');
  }

  #missing(): number {
    const missing = this.collector.sets.map(
      ({ required, holders }) => required - holders.filter(({ status }) => status === 'received').length,
    );
    return Math.max(1, Math.min(...missing));
  }

  #abandoned(): KbmError {
    return new KbmError('RecoveryAbandoned', `recovery stopped, ${plural(this.#missing(), 'share')} short`, {
      hint: 'Run it again, with --key for each key file at hand. It will print new challenges.',
    });
  }

  /** No mistake costs the shares that are in. */
  async #attempt(step: () => Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      if (!(error instanceof KbmError)) throw error;
      tell(`Not taken: ${explain(error)}`);
    }
  }

  async #handle(line: string): Promise<void> {
    const [, word = '', argument] = /^(card|key|list|help|\?)(?: +(\S+))?$/i.exec(line.trim()) ?? [];
    // The last line of a response can look like a number.
    const number = !this.#scanner.isInMessage && /^\s*\d{1,4}\s*$/.test(line) ? Number(line) : undefined;
    const isCommand = word !== '';
    for (const pasted of isCommand ? this.#scanner.clear() : this.#scanner.addLine(line))
      await this.#attempt(() => this.#take(pasted));
    if (number !== undefined) {
      this.#showChallenge(this.collector.holders[number - 1]);
      return;
    }
    if (!isCommand) return;
    if (word.toLowerCase() === 'card') return this.#useCards(argument, { quietly: false });
    if (word.toLowerCase() === 'list') {
      this.#showHolders();
      return;
    }
    if (word.toLowerCase() !== 'key' || argument === undefined) {
      this.#showHelp();
      return;
    }
    this.setting.input.releaseKeyboard();
    await this.#useKey(await readHolderKey(argument), argument);
  }

  async #take(pasted: Pasted): Promise<void> {
    if (pasted.kind === 'cut short') {
      throw new KbmError('DamagedResponse', 'a piece of that response is missing or changed', {
        hint: 'Paste all of it again.',
      });
    }
    const { holder, isRepeat } = await this.collector.addResponse(pasted.bytes);
    if (isRepeat && !this.#isDone())
      tell(`${holder.name} has answered already; ${plural(this.#missing(), 'more share')} needed.`);
    else this.#acknowledge(holder);
  }

  async #useKey(key: KeyAgreement, source: string): Promise<void> {
    const holders = await this.collector.addKey(key);
    if (holders.length === 0)
      throw new KbmError('NotAHolder', `${source} is the key of none of these holders`);
    for (const holder of holders) this.#acknowledge(holder);
  }

  async #useCards(selector: string | undefined, { quietly }: { quietly: boolean }): Promise<void> {
    if (this.#isDone()) return;
    const parts = this.#waiting().map(({ part }) => part);
    const keys = await findHolderKeys(await this.setting.holderContext(selector), parts).catch(
      (error: unknown) => {
        if (quietly && hasCode(error, 'NoPcscd', 'PcscMissing')) return [];
        throw error;
      },
    );
    if (keys.length === 0 && !quietly)
      throw new KbmError('NoCard', 'no card here belongs to a holder who has yet to answer');
    this.setting.input.releaseKeyboard();
    for (const key of keys) if (!this.#isDone()) await this.#attempt(() => this.#useKey(key, 'that card'));
  }

  #acknowledge({ name, status }: Holder): void {
    if (this.#isDone()) tell(`Got the share of ${name}. That is enough.`);
    else if (status === 'bad') tell(`The share of ${name} is damaged in the ebox. Ask another holder.`);
    else if (!this.collector.hasUnknownBadShare)
      tell(`Got the share of ${name}; ${this.#missing()} more needed.`);
    else
      tell(
        `Got the share of ${name}, but the shares do not fit together, so one is bad. One more holder will show which.`,
      );
  }

  #showHolders(): void {
    for (const [index, { required, holders }] of this.collector.sets.entries()) {
      tell(`${index > 0 ? 'or any' : 'any'} ${required} of these ${holders.length} holders`);
      printTable(
        holders.map(({ number, name, part, status }) => [`  ${number}`, name, part.guid, status]),
        tell,
      );
    }
  }

  #showHelp(): void {
    printTable(
      HELP.map((row) => ['', ...row]),
      tell,
    );
  }

  #showChallenge(holder: Holder | undefined): void {
    if (!holder)
      throw new KbmError('NoSuchPart', `the holders are numbered 1 to ${this.collector.holders.length}`);
    const about = {
      hostname: hostname(),
      description: `Recovering ${this.#volumeNames()}`,
      createdAt: new Date(),
    };
    const { bytes, verification } = this.collector.challengeFor(holder, about);
    tell();
    tell(`For ${holder.name}, with the verification code ${this.setting.showCode(verification)}`);
    this.setting.challenges.write(armor(bytes, `challenge for ${holder.name}`));
  }
}
