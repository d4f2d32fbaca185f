import assert from 'node:assert/strict';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { percent, whole } from '../lib/report.js';
import { Site } from '../lib/site.js';
import { inRepository, kbm, until } from '../lib/workshop.js';

const SETTLING_MS = 10_000;
const IDLE_MS = 15_000;
const MOST_MEGABYTES = 100;
const MOST_SHARE = 0.01;

/** Puts a virtual card behind a private pcscd, and returns the environment that leads to it. */
async function plugIn(shop, card) {
  const [script, folder] = [inRepository('scripts/lib/private-pcscd'), shop.newPath('pcscd')];
  shop.start([script, 'serve', folder]);
  shop.run([script, 'start', folder]);
  await shop.start([script, 'attach', folder, ...kbm('kbm-vcard', 'attach', card)]).waitFor(/^Attached/m);
  return { KBM_CARD: undefined, PCSCLITE_CSOCK_NAME: join(folder, 'run/pcscd.comm') };
}

/** The daemon has resealed a volume first, so it has loaded all the code that it ever will. */
export async function idleDaemon({ shop, report, sized }) {
  const site = new Site(shop);
  const server = await site.serve('https');
  await site.addConfiguration(server);
  const node = site.enrolNode(server);
  const env = { ...node.env, ...(await plugIn(shop, node.card)) };
  const daemon = shop.start(kbm('kbmd', '--no-open'), { env });
  const configuration = `/recovery_configs/${await site.addConfiguration(server)}`;
  await site.asOperator(server, 'PUT', configuration, { action: 'stage' });
  await until(
    'the staging',
    async () => (await site.asOperator(server, 'GET', configuration)).state === 'staged',
  );
  await sleep(SETTLING_MS);

  assert.ok(
    daemon.children().length === 0,
    'an idle kbmd must have no helper process, whose memory would go uncounted',
  );
  const share = await daemon.shareOfCore(sized(IDLE_MS));
  const megabytes = daemon.megabytes('VmRSS');
  report.detail(`kbmd: ${whole(megabytes)} MB resident, peak ${whole(daemon.megabytes('VmHWM'))} MB`);
  report.verdict(
    'Idle kbmd: memory',
    `${whole(megabytes)} MB`,
    `under ${MOST_MEGABYTES} MB`,
    megabytes < MOST_MEGABYTES,
  );
  report.verdict(
    'Idle kbmd: CPU',
    `${percent(share)} of a core`,
    `no busy loop (${MOST_SHARE * 100}%)`,
    share < MOST_SHARE,
  );
}
