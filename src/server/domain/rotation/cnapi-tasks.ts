// Takes a node that does not poll to its desired state, one CNAPI task at a time.
// Each task is stored before it is awaited, so another server can pick it up.
import { KbmError } from '../../../common/errors.js';
import { findCard } from '../../store/cards.js';
import { findConfiguration } from '../../store/configurations.js';
import type { CardRow, TokenRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { saveNode } from '../../store/transition-nodes.js';
import { mayDispatch } from '../ahead/verdict.js';
import { SERVER } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import { LOCKED_NODE } from '../release/gate.js';
import type { Uses } from '../uses.js';
import {
  activateToken,
  isActive,
  isStaged,
  issueToken,
  isUnexpired,
  revealTokens,
  stageToken,
} from '../recovery/recovery-token-rules.js';
import { type Cnapi, TASK_FAILED, type TaskRequest } from './cnapi.js';
import { hasReached, tokenToStage } from './goals.js';
import { markFailed, noteReport, type Part, unfinishedPart } from './progress.js';

const RETRY_MS = 2000;

/** The `task` of a node that has a place and no task yet. */
export const NO_TASK = '{}';

/** A stored format. */
interface Task {
  action: TaskRequest['action'];
  /** The token's UUID. */
  token: string;
  id?: string;
}

interface Step {
  task: Task;
  node: string;
  request: TaskRequest;
  /** The card's, when the step began. It changes if the node loses its place and gets another. */
  revision: CardRow['revision'];
}

type CnapiTaskServices = Uses<'clock' | 'ledger' | 'random' | 'stopping'>;

export class CnapiTask {
  constructor(
    private readonly services: CnapiTaskServices,
    private readonly cnapi: Cnapi,
    private readonly guid: string,
    private readonly holdsLease: (change: Change) => Promise<boolean>,
  ) {}

  /** Returns once the node has no place, or this server no lease. */
  async run(): Promise<void> {
    const { clock, stopping } = this.services;
    while (!stopping.aborted) {
      const step = await this.#atWork(undefined, (change, part) => this.#nextStep(change, part));
      if (!step) return;
      try {
        await this.#perform(step);
      } catch (error) {
        if (!(error instanceof KbmError)) throw error;
        if (await this.#noteFailure(step, error))
          await clock.sleep(RETRY_MS, stopping).catch(() => undefined);
      }
    }
  }

  /** Runs `work` if the node still has the place that it had at `step`. */
  #atWork<T>(
    step: Step | undefined,
    work: (change: Change, part: Part) => Promise<T>,
  ): Promise<T | undefined> {
    return this.services.ledger.change(SERVER, async (change) => {
      const card = await findCard(change.db, this.guid);
      const part = card && (await unfinishedPart(change.db, card));
      if (!part?.node.task) return undefined;
      const isOurs = step ? step.revision === part.card.revision : await this.holdsLease(change);
      return isOurs ? work(change, part) : undefined;
    });
  }

  /** CNAPI can only stage and activate, so going back to a configuration is staging and activating it again. */
  async #plan(change: Change, card: CardRow, tokens: TokenRow[]): Promise<Task | undefined> {
    const active = tokens.find(isActive);
    const needsActive = active?.configuration !== card.desired_active || Boolean(active.barred);
    const configuration = needsActive ? card.desired_active : card.desired_staged;
    if (configuration === null || (!needsActive && hasReached(card, tokens))) return undefined;
    const token =
      tokenToStage(tokens, configuration) ??
      (await issueToken(this.services, change, card, { configuration, state: 'held' }));
    return { action: needsActive && isStaged(token) ? 'activate' : 'stage', token: token.uuid };
  }

  async #nextStep(change: Change, part: Part): Promise<Step | undefined> {
    const { db } = change;
    const { card, node } = part;
    // A task carries a recovery token to the node.
    if (card.policy === 'locked') {
      await markFailed(change, part, LOCKED_NODE);
      return undefined;
    }
    if (!(await mayDispatch(change, part))) return undefined;
    const before = await tokensOfCard(db, card.guid);
    const stored = JSON.parse(node.task ?? NO_TASK) as Task | { id?: undefined };
    const task = stored.id ? stored : await this.#plan(change, card, before);
    const token = (await tokensOfCard(db, card.guid)).find(({ uuid }) => uuid === task?.token);
    if (!task || !token) {
      if (hasReached(card, before)) await noteReport(change, card);
      else
        await markFailed(
          change,
          part,
          "CNAPI cannot unstage: run 'kbmadm recovery cancel' on the node, and expire its staged token",
        );
      return undefined;
    }
    const [opened] = await revealTokens(change, card, [token]);
    const request = {
      action: task.action,
      pivtoken: card.guid,
      recovery_uuid: (await findConfiguration(db, token.configuration))?.triton_uuid ?? '',
      template: opened?.template ?? '',
      token: opened?.token ?? '',
    };
    return { task, node: card.cn_uuid, request, revision: card.revision };
  }

  async #perform(step: Step): Promise<void> {
    const { task, request } = step;
    const id = task.id ?? (await this.cnapi.submit(step.node, request));
    if (!task.id) {
      await this.#atWork(step, async (change, { node }) => {
        await saveNode(change.db, { ...node, heard: change.now, task: JSON.stringify({ ...task, id }) });
        change.record('node.dispatch', this.guid, { action: task.action, task: id });
      });
    }
    await this.cnapi.wait(id, request);
    await this.services.ledger.change(SERVER, (change) => this.#noteCompletion(change, step));
  }

  /** The disk has changed even if the node has lost its place. cn-agent has usually said so already. */
  async #noteCompletion(change: Change, { task, revision }: Step): Promise<void> {
    const card = await findCard(change.db, this.guid);
    const token = (await tokensOfCard(change.db, this.guid)).find(({ uuid }) => uuid === task.token);
    if (!card || card.revision !== revision) return;
    if (token && isUnexpired(token))
      await (task.action === 'stage' ? stageToken : activateToken)(change, card, token);
    const part = await unfinishedPart(change.db, card);
    if (part?.node.task) await saveNode(change.db, { ...part.node, task: NO_TASK });
    await noteReport(change, card);
  }

  /** Returns whether to try again, which the node's place allows until its time is up. */
  async #noteFailure(step: Step, error: KbmError): Promise<boolean> {
    if (this.services.stopping.aborted) return false;
    const isFinal = error.code === TASK_FAILED;
    await this.#atWork(step, (change, part) =>
      isFinal
        ? markFailed(change, part, error.message)
        : saveNode(change.db, { ...part.node, error: error.message }),
    );
    return !isFinal;
  }
}
