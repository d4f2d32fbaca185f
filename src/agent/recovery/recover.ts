import { explain, hasCode, KbmError } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import { keepRecovered, keptSecrets, requireHandover } from '../boot/recovered.js';
import { CARD_ABSENT } from '../card/access.js';
import { requireSpareTry } from '../card/pin.js';
import type { NodeContext } from '../context.js';
import { digestOf, eboxesOf, VolumeKeys } from '../keys/volume-keys.js';
import { type Inspected, inspectAll, type VolumeFailure } from '../rotation/sync.js';
import { KeySearch, type SearchOptions } from './key-search.js';
import { replaceCard } from './replace.js';
import { planSuccession, type SuccessionOptions } from './succession.js';

export interface RecoverOptions extends SearchOptions, SuccessionOptions {}

export interface RecoveryOutcome {
  recovered: Volume[];
  failures: VolumeFailure[];
  /** The card that the recovered volumes are now sealed to. */
  card?: string;
  /** Why the replacement has to wait: no new card, no server, or no word from an operator. */
  postponed?: unknown;
  /** With `postponed`: the card that the volumes are sealed to is here and in order, so none has to take over. */
  cardInPlace?: string | undefined;
  /** Why the replacement failed. */
  error?: unknown;
  /** Every volume was recovered without a holder, as from keys that were kept earlier in this boot. */
  needsNoHolders?: boolean;
}

const canWait = (error: unknown) =>
  hasCode(error, ...CARD_ABSENT, 'ServerUnreachable', 'ServiceUnavailable', 'NodeAhead', 'Usage');

/** Judged without the server. */
async function findCardInPlace(context: NodeContext, volumes: Inspected[]): Promise<string | undefined> {
  try {
    const guids = new Set<string>();
    for (const { state } of volumes) {
      const card = await new VolumeKeys(context).presentCard(eboxesOf(state));
      await card.use((piv) => requireSpareTry(piv));
      guids.add(card.guid);
    }
    return guids.size === 1 ? [...guids][0] : undefined;
  } catch (error) {
    if (error instanceof KbmError) return undefined;
    throw error;
  }
}

function abandon(reason: string, hint: string) {
  return (cause: unknown) => {
    throw new KbmError('RecoveryAbandoned', `no holder was asked, because ${reason}`, { hint, cause });
  };
}

/** Says what will keep a card from taking over, while it can be mended without troubling the holders twice. */
async function lookAhead(context: NodeContext, volumes: Inspected[], options: SuccessionOptions) {
  const confirm = (question: string) =>
    options
      .confirm(question)
      .catch(
        abandon(
          `this was not agreed to: ${question}`,
          'To read the volumes and change nothing, use --read-only.',
        ),
      );
  try {
    await planSuccession(context, volumes, { ...options, confirm });
  } catch (error) {
    if (!(error instanceof KbmError) || error.code === 'RecoveryAbandoned') throw error;
    if (!canWait(error)) {
      context.progress(`No card can take over: ${explain(error)}`);
      await options
        .confirm('Ask the holders all the same, only to open the volumes?')
        .catch(
          abandon(
            'no card can take over',
            'Mend that and run it again. To open the volumes all the same, take the card out first.',
          ),
        );
    } else if (await findCardInPlace(context, volumes))
      context.progress(`The node's card is here and needs no replacement, but ${explain(error)}`);
    else
      context.progress(
        `Unless this is mended before the last holder answers, no card will take over: ${explain(error)}`,
      );
  }
}

/** What was agreed to before the holders answered is not asked again afterwards. */
function askingOnce(options: SuccessionOptions): SuccessionOptions {
  const agreed = new Set<string>();
  return {
    keepOldCard: options.keepOldCard,
    async confirm(question) {
      if (!agreed.has(question)) await options.confirm(question);
      agreed.add(question);
    },
  };
}

/** Opens the volumes with the holders' help, which needs no server and no card. Then a new card takes over, if it can. */
export async function recover(
  context: NodeContext,
  volumes: Volume[],
  options: RecoverOptions,
): Promise<RecoveryOutcome> {
  const { inspected, failures } = await inspectAll(volumes);
  const succession = askingOnce(options);
  let outlook: Promise<void> | undefined;
  const gather: SearchOptions['gather'] = async (collector, sharing) => {
    if (!options.readOnly) await (outlook ??= lookAhead(context, inspected, succession));
    await options.gather(collector, sharing);
  };
  const search = new KeySearch(context, { ...options, gather }, inspected);
  await search.run({ kept: options.readOnly ? [] : keptSecrets(context), mayUseCard: !options.readOnly });
  failures.push(...search.failures);
  const { recovered, tokens } = search;
  const hasEveryKey = recovered.length === volumes.length;
  const outcome = {
    recovered: recovered.map(({ volume }) => volume),
    failures,
    needsNoHolders: hasEveryKey && search.gathered.length === 0,
  };
  if (recovered.length === 0 || options.readOnly) return outcome;
  try {
    const job = { ...succession, recovered, tokens, failures };
    const replaced = await context.lock(() => replaceCard(context, job));
    if (hasEveryKey && replaced.failures.length === 0) context.handover?.erase('recovered');
    return { ...outcome, card: replaced.guid, failures: [...failures, ...replaced.failures] };
  } catch (error) {
    if (!canWait(error)) return { ...outcome, error };
    return { ...outcome, postponed: error, cardInPlace: await findCardInPlace(context, recovered) };
  }
}

/**
 * For the initramfs, which sees only some of the volumes. It opens nothing, and leaves the node's card and the server
 * alone. Unless `noOpen`, the keys are kept for the boot to go on with, and for `recover` to finish with.
 */
export async function recoverForBoot(
  context: NodeContext,
  volumes: Volume[],
  options: SearchOptions,
): Promise<RecoveryOutcome> {
  const handover = options.noOpen ? undefined : requireHandover(context);
  const { inspected, failures } = await inspectAll(volumes);
  const kept = keptSecrets({ handover });
  const search = new KeySearch(context, { ...options, noOpen: true }, inspected);
  await search.run({ kept, mayUseCard: false });
  // Only now, because the boot goes on at once, and ends this process. What is kept already keeps its deadline.
  for (const { ebox, secrets } of search.recovered.length > 0 ? search.gathered : []) {
    if (handover && !kept.some(({ digest }) => digest === digestOf(ebox)))
      keepRecovered(handover, ebox, secrets);
  }
  return {
    recovered: search.recovered.map(({ volume }) => volume),
    failures: [...failures, ...search.failures],
  };
}
