import type { Route } from './route.js';
import { auditRoutes } from './routes/audit.js';
import { caRoute } from './routes/ca.js';
import { cardRoutes } from './routes/cards.js';
import { configurationRoutes } from './routes/configurations.js';
import { desiredStateRoutes } from './routes/desired-state.js';
import { historyRoutes } from './routes/history.js';
import { nodeCertificateRoutes } from './routes/node-certificates.js';
import { nodesAheadRoutes } from './routes/nodes-ahead.js';
import { monitoringRoutes } from './routes/monitoring.js';
import { releaseRoutes } from './routes/release.js';
import { operatorRoutes } from './routes/operators.js';
import { serialRoutes } from './routes/serials.js';
import { tokenRoutes } from './routes/recovery-tokens.js';

export const ROUTES: Route[] = [
  ...cardRoutes,
  ...tokenRoutes,
  ...historyRoutes,
  ...configurationRoutes,
  ...desiredStateRoutes,
  ...nodesAheadRoutes,
  ...releaseRoutes,
  ...nodeCertificateRoutes,
  ...serialRoutes,
  ...operatorRoutes,
  ...auditRoutes,
  caRoute,
  ...monitoringRoutes(() => ROUTES),
];
