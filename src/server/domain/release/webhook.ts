// Events are queued in the change that causes them, and sent later by whichever server comes first.
import { createHmac } from 'node:crypto';
import { got } from 'got';
import { backOff } from '../../../common/back-off.js';
import { explain, KbmError, messageOf } from '../../../common/errors.js';
import { readExactText } from '../../../common/files.js';
import { normalizeUuid } from '../../../protocol/identifiers.js';
import type { Settings } from '../../settings.js';
import {
  deleteAnnouncements,
  deleteAnnouncementsThrough,
  type Due,
  dueAnnouncements,
  postponeAnnouncement,
  saveAnnouncement,
} from '../../store/announcements.js';
import { TOLERANCE_MS } from '../../store/clocks.js';
import { nextOrdinal } from '../../store/store.js';
import type { AnnouncementRow } from '../../store/tables.js';
import { SERVER } from '../callers/caller.js';
import type { Change } from '../ledger/change.js';
import type { Uses } from '../uses.js';
import { isoTime } from '../views.js';

const MIN_SECRET_LENGTH = 16;
const MAX_QUEUED = 10_000;
const SENT_AT_ONCE = 16;
const TIMEOUT_MS = 10_000;
/** After this, another server takes over an attempt whose end it has not heard of. */
const CLAIM_MS = 30_000;
const DELAYS = { first: 1000, longest: 600_000 };
const GIVE_UP_MS = 86_400_000;

type Webhook = NonNullable<Uses<'webhook'>['webhook']>;

export async function readWebhook({ webhookUrl, webhookSecretFile }: Settings): Promise<Webhook | undefined> {
  if (!webhookUrl) return undefined;
  const secret = webhookSecretFile === undefined ? '' : (await readExactText(webhookSecretFile)).trim();
  if (secret.length >= MIN_SECRET_LENGTH) return { url: webhookUrl, secret };
  throw new KbmError(
    'BadSetting',
    `KBMAPI_WEBHOOK_URL needs KBMAPI_WEBHOOK_SECRET_FILE, a file with a secret of at least ${MIN_SECRET_LENGTH} characters`,
    { hint: "Make one with 'openssl rand -hex 32', and give the listener a copy." },
  );
}

export function newId({ random }: Uses<'random'>): string {
  return normalizeUuid(random(16).toString('hex')) ?? '';
}

/** `fields` must hold no secret. A full queue loses its oldest. */
export async function announce(
  services: Uses<'random' | 'webhook'>,
  change: Change,
  event: 'request.pending' | 'card.locked-out',
  fields: object,
): Promise<void> {
  if (!services.webhook) return;
  const { db, now } = change;
  const [id, ordinal] = [newId(services), await nextOrdinal(db, 'announcements')];
  const body = JSON.stringify({ version: 1, id, event, time: isoTime(now), ...fields });
  await saveAnnouncement(db, { id, ordinal, body, created: now, due: now, attempts: 0 });
  const count = await deleteAnnouncementsThrough(db, ordinal - MAX_QUEUED);
  if (count > 0) change.record('webhook.drop', null, { count, why: 'the queue is full' });
}

/** Returns why it failed, if it did. The reply's body is never read. */
async function send(
  { clock, stopping }: Uses<'clock' | 'stopping'>,
  { url, secret }: Webhook,
  { id, body }: AnnouncementRow,
) {
  const timestamp = String(Math.floor(clock.now() / 1000));
  const signature = createHmac('sha256', secret).update(`${id}.${timestamp}.${body}`).digest('base64');
  const request = got.stream.post(url, {
    body,
    headers: {
      'content-type': 'application/json',
      'user-agent': 'kbmapi',
      'webhook-id': id,
      'webhook-timestamp': timestamp,
      'webhook-signature': `v1,${signature}`,
    },
    timeout: { request: TIMEOUT_MS },
    followRedirect: false,
    decompress: false,
    throwHttpErrors: false,
    signal: stopping,
  });
  const failure = await new Promise<string | undefined>((resolve) => {
    request.on('error', (error) => resolve(messageOf(error)));
    request.on('response', ({ statusCode }: { statusCode: number }) =>
      resolve(statusCode < 300 ? undefined : `HTTP ${statusCode}`),
    );
  });
  request.destroy();
  return failure;
}

/** To servers whose clocks disagree, all that the other has put off is due. Only one of them may try it again. */
function dueAt({ timekeeper }: Uses<'timekeeper'>, now: number): Due {
  return { now, latest: now + DELAYS.longest + TOLERANCE_MS, mayRetry: !timekeeper.reckon().isOutvoted };
}

async function claim(services: Uses<'timekeeper'>, { db, now }: Change): Promise<AnnouncementRow[]> {
  const due = await dueAnnouncements(db, dueAt(services, now), SENT_AT_ONCE);
  for (const row of due)
    await saveAnnouncement(db, { ...row, due: now + CLAIM_MS, attempts: row.attempts + 1 });
  return due;
}

async function settle(
  { timekeeper }: Uses<'timekeeper'>,
  change: Change,
  row: AnnouncementRow,
  failure: string | undefined,
): Promise<void> {
  const { db, now } = change;
  const age = Math.min(Math.abs(now - row.created), timekeeper.reckon().agreedFor);
  if (failure !== undefined && age < GIVE_UP_MS)
    return postponeAnnouncement(db, row.id, now + backOff(DELAYS, row.attempts));
  await deleteAnnouncements(db, [row.id]);
  if (failure !== undefined)
    change.record('webhook.drop', null, { count: 1, why: 'a day of attempts failed' });
}

/** Sends what is due, until a whole batch fails: a listener that is down gets few connections. */
export async function sendAnnouncements(
  services: Uses<'clock' | 'ledger' | 'log' | 'stopping' | 'store' | 'timekeeper' | 'webhook'>,
): Promise<void> {
  const { webhook, store, ledger, clock, log, stopping } = services;
  const isAnyDue = async () =>
    (await dueAnnouncements(store.reader, dueAt(services, clock.now()), 1)).length > 0;
  while (webhook && !stopping.aborted && (await isAnyDue())) {
    const batch = await ledger.change(SERVER, (change) => claim(services, change));
    const failures = await Promise.all(batch.map((row) => send(services, webhook, row).catch(explain)));
    await ledger.change(SERVER, async (change) => {
      for (const [index, row] of batch.entries()) await settle(services, change, row, failures[index]);
    });
    const failed = failures.filter((failure) => failure !== undefined);
    if (failed.length > 0) log.warn({ count: failed.length }, `the webhook failed: ${failed[0] ?? ''}`);
    if (failed.length === batch.length) return;
  }
}
