// All that kbmd does in an initramfs. It sees only some of the node's volumes, so it never rotates or reports.
import { realpath } from 'node:fs/promises';
import { backOff } from '../../common/back-off.js';
import { explain, hasCode, KbmError } from '../../common/errors.js';
import { taggedDevicePath } from '../../volume/luks/crypttab.js';
import { LuksVolume } from '../../volume/luks/luks-volume.js';
import type { CommandRunner } from '../../volume/runner.js';
import type { Volume } from '../../volume/volume.js';
import { type BootContext, KeyBroker } from '../boot/key-broker.js';
import { recoveredKeyOf } from '../boot/recovered.js';
import { describeObstacle } from './obstacle.js';
import type { Prompt } from './prompt.js';

const POLL_MS = 500;
/** For what needs a person, where each try may release a PIN. */
const LASTING_DELAYS = { first: 5000, longest: 60_000 };

export interface PromptOptions {
  /** Those that are up now. */
  prompts(): Promise<Prompt[]>;
  run: CommandRunner;
  /** One line for the console. */
  tell(line: string): void;
}

/** A UUID can lead the prompt to a snapshot, whose ebox would give it the key to yesterday's data. */
async function volumeOf({ source, device }: Prompt, run: CommandRunner): Promise<Volume> {
  const meant = new LuksVolume(taggedDevicePath(source) ?? source, run);
  const asked = new LuksVolume(await realpath(device), run);
  await meant.inspect();
  if (await meant.isSameAs(asked)) return asked;
  throw new KbmError('AmbiguousVolume', `${source} has led to ${device}, which is a copy of the volume`);
}

class PromptAnswerer {
  readonly #broker: KeyBroker;
  /** By name, what ends the work on a prompt that has gone. */
  readonly #working = new Map<string, AbortController>();
  /** A key that was tested and is still refused would use up the tries that a person needs. */
  readonly #finished = new Set<string>();

  constructor(
    private readonly context: BootContext,
    private readonly options: PromptOptions,
  ) {
    this.#broker = new KeyBroker(context, {
      timeout: 0,
      // Nothing says how many prompts are still to come.
      allOpen: () => Promise.resolve(false),
      onWaiting: (obstacle) => options.tell(describeObstacle(obstacle)),
    });
  }

  async run(): Promise<never> {
    const { clock, signal } = this.context;
    for (;;) {
      const prompts = await this.options.prompts();
      for (const [name, work] of this.#working) if (!prompts.some((each) => each.name === name)) work.abort();
      for (const prompt of prompts)
        if (!this.#working.has(prompt.name) && !this.#finished.has(prompt.name)) void this.#attend(prompt);
      await clock.sleep(POLL_MS, signal);
    }
  }

  async #attend(prompt: Prompt): Promise<void> {
    const work = new AbortController();
    const signal = AbortSignal.any([work.signal, this.context.signal]);
    this.#working.set(prompt.name, work);
    try {
      const key = await this.#keyFor(prompt, signal);
      await this.#answer(prompt.name, key).finally(() => key.fill(0));
    } catch (error) {
      if (signal.aborted && !this.#finished.has(prompt.name)) return;
      this.#finished.add(prompt.name);
      this.options.tell(`${prompt.name} needs its passphrase: ${explain(error)}`);
    } finally {
      this.#working.delete(prompt.name);
    }
  }

  /** The prompt is looked for afresh, as somebody may have typed at it since. */
  async #answer(name: string, key: Buffer): Promise<void> {
    const prompt = (await this.options.prompts()).find((each) => each.name === name);
    if (!prompt) return;
    this.#finished.add(name);
    await prompt.answer(key, this.context.signal);
    this.options.tell(`unlocked ${name}`);
  }

  /** Gives up only on a volume that is not kbm's. */
  async #keyFor(prompt: Prompt, signal: AbortSignal): Promise<Buffer> {
    for (let failures = 0; ; failures++) {
      let volume: Volume | undefined;
      try {
        volume = await volumeOf(prompt, this.options.run);
        return await this.#broker.keyOf(volume, signal);
      } catch (error) {
        if (signal.aborted || hasCode(error, 'NotEnrolled')) throw error;
        this.options.tell(describeObstacle(error));
      }
      for (let left = backOff(LASTING_DELAYS, failures); left > 0; left -= POLL_MS) {
        const recovered = volume && (await recoveredKeyOf(this.context, volume));
        if (recovered) return recovered;
        await this.context.clock.sleep(POLL_MS, signal);
      }
    }
  }
}

/** Answers each prompt for an enrolled volume as soon as it can, until the signal aborts. People may answer first. */
export async function answerPrompts(context: BootContext, options: PromptOptions): Promise<void> {
  try {
    await new PromptAnswerer(context, options).run();
  } catch (error) {
    if (!context.signal.aborted) throw error;
  }
}
